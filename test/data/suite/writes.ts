import { cast, change, field, from, schema, sql } from 'kilonova/data'
import { expect, test } from 'vitest'
import { Post, Tag } from '../fixtures/post.ts'
import { User } from '../fixtures/user.ts'

export function writes(db) {
  const insert = async (schema, values, options) => (await db.repo.insert(change(schema, {}, values), options)).value
  const errorsOf = async (written) => (await written).error.errors
  const longAgo = new Date('2020-01-01')

  test('insert fills in the key, defaults and timestamps; an invalid changeset sends nothing', async () => {
    expect(await errorsOf(db.repo.insert(cast(Post, {}, {}, ['title']).required(['title'])))).toEqual({
      title: ["can't be blank"],
    })
    expect(db.events).toEqual([])
    const post = await insert(Post, { title: 't' })
    expect(post).toMatchObject({
      id: 1,
      status: 'draft',
      body: null,
      inserted_at: expect.any(Date),
      updated_at: post.inserted_at,
    })
  })

  test('update writes only what changed, and nothing when nothing did', async () => {
    const post = await insert(Post, { title: 't', body: 'b', price: '1.50', updated_at: longAgo })
    db.events.length = 0
    expect(await db.repo.update(cast(Post, post, { title: 't', price: '1.5' }, ['title', 'body', 'price']))).toEqual({
      ok: true,
      value: post,
    })
    expect(db.events).toEqual([])
    const { value } = await db.repo.update(cast(Post, post, { title: 't', body: '' }, ['title', 'body']))
    expect(db.events[0].sql).toMatch(/set "body" = \$1, "updated_at" = \$2 where/)
    expect([value.body, value.updated_at > longAgo]).toEqual([null, true])
  })

  test('updating or deleting a row that is gone is a stale outcome', async () => {
    const post = await insert(Post, { title: 't' })
    expect(await db.repo.delete(Post, post)).toEqual({ ok: true, value: post })
    for (const result of [await db.repo.update(change(Post, post, { title: 'u' })), await db.repo.delete(Post, post)]) {
      expect([result.ok, result.error.stale, Object.keys(result.error.errors)]).toEqual([false, true, ['base']])
    }
    await expect(db.repo.update(change(Post, {}, { title: 'u' }))).rejects.toThrow('primary key')
  })

  test("an optimistic lock lets the first of two writers win, also by a form's copy of the version", async () => {
    const post = await insert(Post, { title: 't' })
    const edit = (row, params) =>
      db.repo.update(cast(Post, row, params, ['title', 'version']).optimisticLock('version'))
    const { value } = await edit(post, { title: 'first' })
    expect(value.version).toBe(2)
    expect([
      (await edit(post, { title: 'x' })).error.stale,
      (await edit(value, { title: 'x', version: '1' })).error.stale,
    ]).toEqual([true, true])
  })

  test('violations come back as field errors', async () => {
    const ada = await insert(User, { name: 'ada', email: 'e', age: 30 })
    await insert(Post, { title: 't', user_id: ada.id })
    const user = (values) => change(User, {}, values)
    expect(await errorsOf(db.repo.insert(user({ name: 'ada' }).unique('name')))).toEqual({
      name: ['has already been taken'],
    })
    expect(await errorsOf(db.repo.insert(user({ name: 'ada' }).unique('name', { message: 'is gone' })))).toEqual({
      name: ['is gone'],
    })
    expect(await errorsOf(db.repo.insert(user({ name: 'b', email: 'e', age: 20 })))).toEqual({
      email: ['has already been taken'],
    })
    expect(await errorsOf(db.repo.insert(user({ name: 'b', age: 3 })))).toEqual({ age: ['is invalid'] })
    expect(
      await errorsOf(
        db.repo.insert(user({ name: 'b', age: 3 }).check('name', { name: 'users_adult', message: 'is young' })),
      ),
    ).toEqual({ name: ['is young'] })
    expect(await errorsOf(db.repo.insert(user({})))).toEqual({ name: ["can't be blank"] })
    expect(await errorsOf(db.repo.update(change(User, ada, { name: null })))).toEqual({ name: ["can't be blank"] })
    expect(await errorsOf(db.repo.insert(change(Post, {}, { title: 't', user_id: 99 }).foreignKey('user_id')))).toEqual(
      { user_id: ['does not exist'] },
    )
    expect(await errorsOf(db.repo.delete(User, ada))).toEqual({ posts: ['are still associated with this entry'] })
  })

  test('a violation of an index that the schema does not know still finds its field', async () => {
    await db.repo.query(sql`create unique index by_hand on tags (lower(name))`)
    await insert(Tag, { name: 'a' })
    expect(await errorsOf(db.repo.insert(change(Tag, {}, { name: 'A' })))).toEqual({ name: ['has already been taken'] })
    await db.repo.query(sql`drop index by_hand`)
  })

  test('a rule for a constraint that is not there stops no write, and hides no violation', async () => {
    const save = () => db.repo.insert(change(Tag, {}, { name: 'a' }).unique('name', { name: 'gone', message: 'no' }))
    expect((await save()).ok).toBe(true)
    expect(await errorsOf(save())).toEqual({ name: ['has already been taken'] })
  })

  test('an upsert that skips says so; one that replaces keeps the key and inserted_at', async () => {
    const first = await insert(User, { name: 'ada', email: 'old', age: 30, inserted_at: longAgo, updated_at: longAgo })
    const again = change(User, {}, { name: 'ada', email: 'new', age: 40 })
    expect(await db.repo.insert(again, { onConflict: { target: 'name', action: 'nothing' } })).toEqual({
      ok: true,
      skipped: true,
      value: null,
    })
    const listed = await db.repo.insert(again, {
      onConflict: { target: { constraint: 'users_name_key' }, action: { replace: ['age'] } },
    })
    expect(listed.value).toMatchObject({ email: 'old', age: 40 })
    const { value } = await db.repo.insert(again, { onConflict: { target: ['name'], action: 'replaceAll' } })
    expect([value.id, value.email, value.inserted_at, value.updated_at > longAgo]).toEqual([
      first.id,
      'new',
      longAgo,
      true,
    ])
    expect(
      await insert(
        User,
        { name: 'eve', email: 'new', age: 50 },
        { onConflict: { target: 'email', action: 'replaceAll' } },
      ),
    ).toMatchObject({ id: first.id, name: 'eve' })
  })

  test('insertAll counts, upserts, and mixes rows that give different fields', async () => {
    expect([await db.repo.insertAll(Tag, []), db.events]).toEqual([0, []])
    expect(await db.repo.insertAll(User, [{ name: 'a' }, { id: 50, name: 'b', age: 20 }])).toBe(2)
    expect(
      await db.repo.insertAll(User, [{ name: 'a' }, { name: 'c' }, { name: 'c' }], {
        onConflict: { action: 'nothing' },
      }),
    ).toBe(1)
    expect(
      await db.repo.insertAll(User, [{ name: 'b', age: 21 }], { onConflict: { target: 'name', action: 'replaceAll' } }),
    ).toBe(1)
    expect(await db.repo.get(User, 50)).toMatchObject({ age: 21, past: [] })
    await expect(db.repo.insertAll(User, [{ name: 'd' }, { name: 5 }])).rejects.toThrow('In row 1, "name" must be text')
    await expect(db.repo.insertAll(User, [{ name: 'd', nmae: 'x' }])).rejects.toThrow('no field "nmae"')
  })

  test('insertAll leaves a column of a not-null domain to its default', async () => {
    await db.repo.query(sql`create domain grade as integer not null default 3 check (value > 0)`)
    await db.repo.query(sql`create table graded (id serial primary key, mark grade, unlisted grade default 5)`)
    const Graded = schema('graded', { id: field.id(), mark: field.integer().default(sql`3`) })
    expect(await db.repo.insertAll(Graded, [{}, { mark: 1 }])).toBe(2)
    expect(await db.repo.query(sql`select mark::integer, unlisted::integer from graded order by id`)).toEqual([
      { mark: 3, unlisted: 5 },
      { mark: 1, unlisted: 5 },
    ])
    await expect(db.repo.insertAll(Graded, [{ mark: 0 }])).rejects.toMatchObject({ sqlState: '23514' })
  })

  test('an insertAll that replaces refuses a key that its rows repeat, in one statement or across several', async () => {
    const upsert = (rows) => db.repo.insertAll(Tag, rows, { onConflict: { target: 'name', action: 'replaceAll' } })
    for (const again of [{ name: 'a' }, { id: 50, name: 'a' }])
      await expect(upsert([{ name: 'a' }, again])).rejects.toThrow(/KN_BAD_VALUE.*Keep one row for each key/)
    expect(await db.repo.count(Tag)).toBe(0)
    await insert(Tag, { name: 'a' })
    expect(await upsert([{ name: 'a' }, { id: 50, name: 'b' }])).toBe(2)
  })

  test('insertAll takes 100,000 rows, all or none', async () => {
    const rows = Array.from({ length: 100_000 }, (_, index) => ({ name: `a fairly long name for tag ${index}` }))
    await expect(db.repo.insertAll(Tag, [...rows, rows[0]])).rejects.toMatchObject({ sqlState: '23505' })
    expect(db.events.filter((event) => event.rowCount > 0)).not.toEqual([])
    await expect(db.repo.insertAll(Tag, [...rows, { name: 1 }])).rejects.toThrow('In row 100000')
    expect(await db.repo.count(Tag)).toBe(0)
    expect([await db.repo.insertAll(Tag, rows), await db.repo.count(Tag)]).toEqual([100_000, 100_000])
  })

  test('updateAll and deleteAll count, take expressions, and honour joins and limits', async () => {
    await insert(User, { name: 'ada' })
    await db.repo.insertAll(
      Post,
      [1, 2, 3].map((views) => ({ title: 't', views, user_id: views === 3 ? 1 : null, updated_at: longAgo })),
    )
    expect(await db.repo.updateAll(from(Post).where('views', '>', 1), { views: sql`views + ${10}` })).toBe(2)
    expect(await db.repo.count(from(Post).where('updated_at', '>', longAgo))).toBe(2)
    expect(await db.repo.updateAll(from(Post).join('author').where({ 'author.name': 'ada' }), { title: 'hers' })).toBe(
      1,
    )
    expect(await db.repo.deleteAll(from(Post).orderBy('id').limit(1))).toBe(1)
    expect(await db.repo.all(from(Post).select('title', 'views').orderBy('id'))).toEqual([
      { title: 't', views: 12 },
      { title: 'hers', views: 13 },
    ])
  })

  test('a comment at the end of a fragment does not swallow the WHERE clause', async () => {
    await db.repo.insertAll(Post, [{ title: 'a' }, { title: 'b' }])
    expect(
      await db.repo.updateAll(from(Post).where(sql`id = 1`), {
        views: sql`views + 1 -- bump`,
        updated_at: sql`now() -- too`,
      }),
    ).toBe(1)
  })

  test('a table made by hand keeps its own types and defaults', async () => {
    await db.repo.query(sql`create type mood as enum ('up', 'down')`)
    await db.repo.query(
      sql`create table by_hand (id serial primary key, code varchar(3), n smallint default 7, mood mood, moods mood[])`,
    )
    const mood = field.enum(['up', 'down'])
    const Hand = schema('by_hand', {
      id: field.id(),
      code: field.string(),
      n: field.integer().nullable(),
      mood,
      moods: field.array(mood),
    })
    await db.repo.insertAll(Hand, [{ code: 'a', mood: 'up', moods: ['up', 'down'] }])
    expect(await db.repo.all(from(Hand).where('mood', 'contains', 'u'))).toEqual([
      { id: 1, code: 'a', n: 7, mood: 'up', moods: ['up', 'down'] },
    ])
    expect([await db.repo.get(Hand, 2 ** 40), await db.repo.getBy(Hand, { n: 70_000 })]).toEqual([null, null])
    expect(await errorsOf(db.repo.insert(change(Hand, {}, { code: 'long' })))).toHaveProperty('base')
  })

  test('a call with an aborted signal sends nothing, and one that waits too long times out', async () => {
    await expect(db.repo.insert(change(Tag, {}, { name: 'a' }), { signal: AbortSignal.abort() })).rejects.toThrow(
      'KN_ABORTED',
    )
    expect(await db.repo.count(Tag)).toBe(0)
    let release
    const locked = new Promise((resolve) => {
      release = db.repo.transaction(async () => {
        await db.repo.query(sql`lock table tags`)
        await new Promise((end) => resolve(end))
      })
    })
    const end = await locked
    await expect(db.repo.count(Tag, { timeoutMs: 30 })).rejects.toThrow('KN_TIMEOUT')
    await expect(db.repo.count(Tag, { signal: AbortSignal.timeout(30) })).rejects.toThrow('KN_ABORTED')
    end()
    expect((await release).ok).toBe(true)
  })

  test('a column that changes type under a prepared statement is no trouble', async () => {
    await insert(Tag, { name: 'a' })
    for (const type of ['text', 'varchar(255)']) {
      await db.repo.get(Tag, 1)
      await db.repo.query(sql`alter table tags alter column name type ${sql.unsafe(type)}`)
      expect(await db.repo.get(Tag, 1)).toEqual({ id: 1, name: 'a' })
    }
  })
}
