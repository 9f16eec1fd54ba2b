import { inspect } from 'node:util'
import fc from 'fast-check'
import { Secret } from 'kilonova'
import { cast, change, from, sql } from 'kilonova/data'
import { expect, onTestFinished, test } from 'vitest'
import { Post } from '../fixtures/post.ts'
import { Sample } from '../fixtures/sample.ts'
import { User } from '../fixtures/user.ts'

export function values(db) {
  test('every kind of value comes back as it went in, singly and in bulk, and finds its row', async () => {
    const text = fc
      .oneof(fc.string({ unit: 'binary' }), fc.string({ unit: fc.constantFrom('"', '\\', '{', '}', ',', ' ', 'NULL') }))
      .filter((value) => !value.includes('\0'))
    const datetime = fc.date({ min: new Date('0001-01-02'), max: new Date('9999-12-30'), noInvalidDate: true })
    const bigint = fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n)
    const row = fc.record({
      integer: fc.integer(),
      bigint,
      float: fc.double({ noNaN: true, noDefaultInfinity: true }).filter((value) => !Object.is(value, -0)),
      decimal: fc.constantFrom('0.10', '-12345678901234567890.123456789', '0'),
      string: text,
      text: fc.option(text),
      boolean: fc.boolean(),
      date: datetime.map((date) => date.toISOString().slice(0, 10)),
      datetime,
      jsonb: fc.oneof(text, fc.boolean(), fc.array(fc.integer()), fc.record({ a: text }, { noNullPrototype: true })),
      bytes: fc.uint8Array().map((bytes) => Buffer.from(bytes)),
      enum: fc.constantFrom('a', "it's"),
      texts: fc.array(text),
      bigints: fc.array(bigint),
      datetimes: fc.array(datetime),
      enums: fc.subarray(['a', 'b']),
    })
    await fc.assert(
      fc.asyncProperty(row, async (given) => {
        await db.repo.deleteAll(Sample)
        expect((await db.repo.insert(change(Sample, {}, given))).value).toMatchObject(given)
        await db.repo.insertAll(Sample, [given])
        expect(await db.repo.all(from(Sample).where(given))).toMatchObject([given, given])
      }),
      { seed: 1, numRuns: 60 },
    )
  })

  test('a date is the same day under TZ=Europe/Berlin', async () => {
    const { TZ } = process.env
    process.env.TZ = 'Europe/Berlin'
    onTestFinished(() => void Object.assign(process.env, { TZ }))
    const { value } = await db.repo.insert(cast(Sample, {}, { date: '2026-03-01' }, ['date']))
    expect(await db.repo.query(sql`select date, date::text as text from line where id = ${value.id}`)).toEqual([
      { date: '2026-03-01', text: '2026-03-01' },
    ])
  })

  test('a timestamp just read finds its row, microseconds and all', async () => {
    await db.repo.query(
      sql`insert into line (datetime) values ('2026-03-01 09:30:00.123456+01'), ('2026-03-01 09:30:00.123+01')`,
    )
    const [row] = await db.repo.all(from(Sample).orderBy('datetime', 'desc'))
    expect(row.datetime.toISOString()).toBe('2026-03-01T08:30:00.123Z')
    expect(await db.repo.all(from(Sample).where({ datetime: row.datetime }))).toEqual([row])
    expect(await db.repo.query(sql`select id from line where datetime = ${row.datetime}`)).toEqual([{ id: row.id }])
  })

  test('a bigint and a decimal are exact directly, preloaded and raw', async () => {
    const exact = { big: 9007199254740993n, price: '0.10' }
    await db.repo.insertAll(User, [{ name: 'a' }])
    const { value } = await db.repo.insert(
      cast(Post, { title: 't', user_id: 1 }, { big: '9007199254740993', price: 0.1 }, ['big', 'price']),
    )
    const [user] = await db.repo.all(from(User).preload('posts'))
    expect([value, user.posts[0], ...(await db.repo.query(sql`select big, price from posts`))]).toMatchObject([
      exact,
      exact,
      exact,
    ])
  })

  test('an id past 2^53 is an error, never rounded', async () => {
    await db.repo.query(sql`insert into posts (id, title) values (9007199254740993, 't')`)
    await expect(db.repo.all(Post)).rejects.toThrow('2^53')
  })

  test('sql keeps values apart from the text, and is the only way in', async () => {
    const nasty = "'; drop table posts; --"
    const list = sql.join([1, 2].map((n) => sql`${n}::int`))
    const rows = await db.repo.query(
      sql`select ${nasty}::text as ${sql.identifier('a"b')}, array[${list}] as list, ${{ a: 1 }}::jsonb as json, ${[['x'], [null]]}::text[] as grid, count(*) from posts`,
    )
    expect(rows).toEqual([{ 'a"b': nasty, list: [1, 2], json: { a: 1 }, grid: [['x'], [null]], count: 0 }])
    await expect(db.repo.query('select 1')).rejects.toThrow('KN_BAD_QUERY')
    expect(() => sql(['select 1'])).toThrow('template tag')
    expect(() => sql`select ${undefined}`).toThrow('KN_BAD_VALUE')
    await expect(db.repo.query(sql`selec`)).rejects.toMatchObject({ code: 'KN_DATABASE', sqlState: '42601' })
  })

  test('query events carry SQL, parameters, duration and row count', async () => {
    await db.repo.insertAll(Post, [{ title: 'a' }, { title: 'a' }])
    await db.repo.all(from(Post).select('id').where({ title: 'a' }))
    expect(db.events.at(-1)).toEqual({
      sql: 'select "posts"."id" as "id" from "posts" where "posts"."title" = $1',
      parameters: ['a'],
      durationMs: expect.any(Number),
      rowCount: 2,
    })
  })

  test('a redacted value can be read, and never reaches events, errors, JSON or inspection', async () => {
    const changeset = cast(User, {}, { name: 'a', token: 'CANARY', password: 'CANARY' }, [
      'name',
      'token',
      'password',
    ]).putEmbed('home', { street: 's', door_code: 'CANARY' })
    const { value: user } = await db.repo.insert(changeset)
    expect([user.token, user.home.door_code, user.password]).toEqual(['CANARY', 'CANARY', undefined])
    const query = from(User).where({ token: 'CANARY' })
    const seen = [
      changeset,
      changeset.changes,
      changeset.values,
      changeset.apply(),
      user,
      query,
      query.toSql(),
      db.events,
      await db.repo.all(query.select({ alias: 'token' })),
      await db.repo.insert(changeset.putChange('name', 'b')),
      await db.repo.updateAll(User, { token: 'CANARY' }),
      await db.repo.insertAll(User, [{ name: 'c', token: 'CANARY' }]).catch((error) => error),
      await db.repo.insertAll(User, [{ name: 'd', age: 1, token: 'CANARY2' }]).catch((error) => error),
      await db.repo.query(sql`select ${new Secret('CANARY')}::int`).catch((error) => error),
    ]
    expect(inspect(seen, { depth: 9, maxStringLength: null }) + JSON.stringify(seen)).not.toContain('CANARY')
  })
}
