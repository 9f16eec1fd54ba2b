import fc from 'fast-check'
import { belongsTo, change, field, from, hasMany, schema, sql } from 'kilonova/data'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { DECODERS } from '../../src/data/driver/decoders.ts'
import { READERS, writeDate } from '../../src/data/sql/wire.ts'
import { createTables, databaseForTest, repoForTest } from '../support/database.ts'
import { services } from '../support/services.ts'

const Node = schema('nodes', {
  id: field.id(),
  slug: field.text().unique(),
  open: field.boolean(),
  parent_id: field.references(() => Node).nullable(),
  parent: belongsTo(() => Node, 'parent_id'),
  children: hasMany(() => Node, 'parent_id'),
})

async function filled(options) {
  const repo = repoForTest({ url: await databaseForTest(), ...options })
  await createTables(repo, [Node])
  const node = (slug, n) => ({ slug, open: n !== 1, parent_id: n || null })
  await repo.insertAll(Node, ['a', 'b', 'c'].map(node))
  return repo
}

/** Statements that share a round trip share a transaction. */
const TRIP = sql`txid_current()`

describe.runIf(services.DATABASE_URL)('on a server', () => {
  test('look-ups by a unique column share a round trip, and others do not', async () => {
    const repo = await filled()
    await repo.query(sql`create view trips as select slug, id, ${TRIP} as trip from nodes`)
    const Trip = schema('trips', { slug: field.text().unique(), id: field.integer(), trip: field.bigint() })
    const trips = async (filters) =>
      new Set(await Promise.all(filters.map(async (filter) => (await repo.getBy(Trip, filter)).trip))).size
    expect([await trips([{ slug: 'a' }, { slug: 'b' }]), await trips([{ id: 1 }, { id: 2 }])]).toEqual([1, 2])
  })

  test('a look-up still tells when a column is not as unique as its schema says', async () => {
    const Wrong = schema('nodes', { open: field.boolean().unique() })
    await expect((await filled()).getBy(Wrong, { open: true })).rejects.toMatchObject({ code: 'KN_MULTIPLE_ROWS' })
  })

  test('sibling preloads share a round trip, unless they can be cancelled', async () => {
    const repo = await filled()
    const traced = (query) => query.select({ trip: TRIP })
    const shared = async (options) => {
      const { parent, children } = await repo.get(from(Node).preload({ parent: traced, children: traced }), 2, options)
      return parent.trip === children[0].trip
    }
    expect([await shared(), await shared({ timeoutMs: 30_000 })]).toEqual([true, false])
  })

  test('BEGIN waits for the first statement, which is rolled back with it', async () => {
    const url = await databaseForTest()
    const [repo, other] = [repoForTest({ url, poolSize: 1 }), repoForTest({ url })]
    await createTables(repo, [Node])
    const open = async () =>
      (
        await other.query(
          sql`select from pg_stat_activity where datname = current_database() and state like 'idle in%'`,
        )
      ).length
    const seen = []
    await repo.transaction(async () => {
      seen.push(await open())
      await repo.insert(change(Node, {}, { slug: 'a', open: true }))
      seen.push(await open())
      repo.rollback('no')
    })
    expect([seen, await repo.count(Node), await repo.transaction(() => 1)]).toEqual([[0, 1], 0, { ok: true, value: 1 }])
  })

  test.each([{ timeoutMs: 50 }, { signal: AbortSignal.abort() }])(
    'a first statement that is cancelled lets no later one commit: %o',
    async (limit) => {
      const repo = await filled({ poolSize: 1 })
      const result = await repo.transaction(async () => {
        await repo.query(sql`select pg_sleep(30)`, limit).catch(() => {})
        await repo.deleteAll(Node)
        repo.rollback('no')
      })
      expect([result.ok, await repo.count(Node)]).toEqual([false, 3])
    },
  )

  test('a parameter follows its column to a new type', async () => {
    const repo = await filled({ poolSize: 1 })
    await repo.query(sql`create table codes as select 1 as code`)
    const set = () => repo.query(sql`update codes set code = ${'007'}`)
    await set()
    await repo.query(sql`alter table codes alter code type text`)
    await set()
    expect(await repo.query(sql`table codes`)).toEqual([{ code: '007' }])
  })

  test('a write follows a column that another process has retyped', async () => {
    const url = await databaseForTest()
    const [repo, other] = [repoForTest({ url, poolSize: 1 }), repoForTest({ url })]
    await other.query(sql`create table codes as select 1 as code`)
    const set = () => repo.query(sql`update codes set code = ${'007'}`)
    await set()
    await other.query(sql`alter table codes alter code type text`)
    await set()
    expect(await repo.query(sql`table codes`)).toEqual([{ code: '007' }])
  })

  test('a busy statement is prepared, but not for a value that the old type of such a column would alter', async () => {
    const url = await databaseForTest()
    const [repo, other] = [repoForTest({ url, poolSize: 1 }), repoForTest({ url })]
    await other.query(sql`create table codes as select 1 as code, current_date as day`)
    vi.useFakeTimers({ toFake: ['performance'] })
    onTestFinished(() => void vi.useRealTimers())
    const setCode = (code) => repo.query(sql`update codes set code = ${code}`)
    const setDay = (day) => repo.query(sql`update codes set day = ${day}`)
    for (let run = 0; run < 30; run++) await setCode(run).then(() => setDay('2026-03-01'))
    expect(await repo.query(sql`select from pg_prepared_statements where statement like 'update%'`)).toHaveLength(2)
    const day = new Date('2026-03-01T09:30Z')
    await other.query(sql`alter table codes alter day type timestamptz`)
    await setDay(day)
    for (let run = 0; run < 30; run++) await setCode(run)
    await other.query(sql`alter table codes alter code type text`)
    await setCode('007')
    expect(await other.query(sql`table codes`)).toEqual([{ code: '007', day }])
  })

  test.each([
    ['money', 'numeric', '1.2345'],
    ['char(5)', 'text', 'b  '],
    ['interval', 'text', '90 minutes'],
  ])('nor from %s to %s', async (before, after, text) => {
    const url = await databaseForTest()
    const [repo, other] = [repoForTest({ url, poolSize: 1 }), repoForTest({ url })]
    await other.query(sql.unsafe(`create table t as select null::${before} as v`))
    vi.useFakeTimers({ toFake: ['performance'] })
    onTestFinished(() => void vi.useRealTimers())
    const set = (value) => repo.query(sql`update t set v = ${value}`)
    for (let run = 0; run < 30; run++) await set('1')
    await other.query(sql.unsafe(`alter table t alter v type ${after}`))
    await set(text)
    expect(await other.query(sql`table t`)).toEqual([{ v: text }])
  })

  test('reads go on after another process has made a column longer', async () => {
    const url = await databaseForTest()
    const [repo, other] = [repoForTest({ url, poolSize: 1 }), repoForTest({ url })]
    await other.query(sql`create table codes as select 1::bigint as id, 'a'::varchar(5) as code`)
    const Code = schema('codes', { id: field.id(), code: field.string() })
    const reads = [
      () => repo.all(Code),
      () => repo.all(from(Code).limit(1)),
      () => Promise.all([repo.get(Code, 1), repo.get(Code, 1)]),
    ]
    for (const [index, read] of reads.entries()) {
      const before = await read()
      await other.query(sql.unsafe(`alter table codes alter code type varchar(${10 + index})`))
      expect(await read()).toEqual(before)
    }
  })

  test('and so do those in a transaction', async () => {
    const url = await databaseForTest()
    const [repo, other] = [repoForTest({ url, poolSize: 1 }), repoForTest({ url })]
    await other.query(sql`create table codes as select 'a'::varchar(5) as code`)
    const read = () => repo.transaction(() => repo.query(sql`select code from codes`))
    const before = await read()
    await other.query(sql`alter table codes alter code type varchar(9)`)
    expect([await read(), await read()]).toEqual([before, before])
  })

  test('a time limit ends a prepared statement that waits for its table', async () => {
    const url = await databaseForTest()
    const [repo, other] = [repoForTest({ url, poolSize: 1 }), repoForTest({ url })]
    await createTables(repo, [Node])
    await repo.get(Node, 1)
    const { value } = await other.transaction(async () => {
      await other.query(sql`lock nodes`)
      // The lock is held until the call has ended.
      return repo.get(Node, 1, { timeoutMs: 50 }).catch((error) => error.code)
    })
    expect(value).toBe('KN_TIMEOUT')
  }, 10_000)

  test.each([
    (name) => sql`select set_config('search_path', ${name}, true)`,
    (name) => sql`select set_config(${'search_path'}, ${name}, true)`,
    (name) => sql`SET LOCAL SCHEMA ${sql.unsafe(`'${name}'`)}`,
  ])('a busy statement follows the search path to a table of another type: %#', async (choose) => {
    const repo = await filled({ poolSize: 1 })
    await repo.query(sql`create schema one create table t (v real)`)
    await repo.query(sql`create schema two create table t (v float8)`)
    vi.useFakeTimers({ toFake: ['performance'] })
    onTestFinished(() => void vi.useRealTimers())
    for (const name of [...Array(30).fill('one'), 'two'])
      await repo.transaction(async () => {
        await repo.query(choose(name))
        await repo.query(sql`insert into t values (${0.123456789012})`)
      })
    expect(await repo.query(sql`table two.t`)).toEqual([{ v: 0.123456789012 }])
  })

  test('a time in the text of a statement is read anew', async () => {
    const repo = await filled({ poolSize: 1 })
    vi.useFakeTimers({ toFake: ['performance'] })
    onTestFinished(() => void vi.useRealTimers())
    const isFresh = () => repo.query(sql`select 'now'::timestamptz = now() as fresh`)
    expect([await isFresh(), await isFresh()]).toEqual([[{ fresh: true }], [{ fresh: true }]])
    let midnight
    for (const zone of [...Array(30).fill('UTC'), 'Asia/Tokyo'])
      midnight = await repo.transaction(async () => {
        await repo.query(sql`select set_config('timezone', ${zone}, true)`)
        return (await repo.query(sql`select '2024-01-01'::timestamptz as at`))[0].at
      })
    expect(midnight.value).toEqual(new Date('2023-12-31T15:00Z'))
  })

  test('transactions go on after DISCARD ALL', async () => {
    const repo = await filled({ poolSize: 1 })
    const count = () => repo.transaction(() => repo.count(Node))
    for (let run = 0; run < 30; run++) await count()
    await repo.query(sql`discard all`)
    expect(await count()).toEqual({ ok: true, value: 3 })
  })

  test("look-ups that the server's own limit ends are not sent again", async () => {
    const url = await databaseForTest()
    const [repo, other] = [repoForTest({ url, poolSize: 1 }), repoForTest({ url })]
    await createTables(repo, [Node])
    const waiting = sql`select pg_cancel_backend(pid) from pg_locks where not granted and relation = 'nodes'::regclass`
    let calls
    await other.transaction(async () => {
      await other.query(sql`lock nodes`)
      calls = Promise.all([1, 2].map((id) => repo.get(Node, id).catch((error) => error.sqlState)))
      while ((await other.query(waiting)).length === 0);
    })
    expect(await calls).toEqual(['57014', '57014'])
  })

  test('a busy write follows a column that a DO block has retyped', async () => {
    const repo = await filled({ poolSize: 1 })
    await repo.query(sql`create table codes as select '1' as code`)
    vi.useFakeTimers({ toFake: ['performance'] })
    onTestFinished(() => void vi.useRealTimers())
    const set = () => repo.transaction(() => repo.query(sql`update codes set code = ${7}`))
    for (let run = 0; run < 30; run++) await set()
    await repo.query(sql`do 'begin alter table codes alter code type integer using 1; end'`)
    await set()
    expect(await repo.query(sql`table codes`)).toEqual([{ code: 7 }])
  })

  test('a limit is written out only where no value could want another plan', async () => {
    const repo = await filled({ poolSize: 1 })
    const slugs = async (filter) =>
      (await repo.all(from(Node).where(filter).orderBy('id').limit(5))).map(({ slug }) => slug)
    expect([await slugs({ open: true }), await slugs({ open: false }), await slugs({ slug: 'c' })]).toEqual([
      ['a', 'c'],
      ['b'],
      ['c'],
    ])
    const kept = await repo.query(
      sql`select substring(statement from 'limit [^[:space:]]+') as "limit" from pg_prepared_statements where statement like 'select "nodes"%' order by prepare_time`,
    )
    expect(kept.map(({ limit }) => limit)).toEqual(["limit '5'", "limit '5'", 'limit $2'])
  })
})

test("keys and timestamps are read from a row's bytes as they are from text", () => {
  const decoded = (type, text) => DECODERS[type](Buffer.from(`99${text}99`), 2, 2 + text.length)
  const timestamp = fc
    .tuple(
      fc.date({ min: new Date('0001-01-01'), max: new Date('9999-01-01'), noInvalidDate: true }),
      fc.stringMatching(/^(\.\d{0,5}[1-9])?$/),
      fc.constantFrom('+00', '+00', '+01', '+05:30', '+00 BC'),
    )
    .map(([date, fraction, zone]) => date.toISOString().slice(0, 19).replace('T', ' ') + fraction + zone)
  const property = fc.property(fc.bigInt(-(2n ** 63n), 2n ** 63n), fc.nat(), timestamp, (large, small, time) => {
    for (const key of [large, small, -small].map(String)) expect(decoded(20, key)).toBe(READERS[20](key))
    expect(writeDate(decoded(1184, time))).toBe(writeDate(READERS[1184](time)))
  })
  fc.assert(property, { seed: 1, numRuns: 500 })
  expect(decoded(1184, 'infinity')).toBe('infinity')
})
