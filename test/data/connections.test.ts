import { inspect } from 'node:util'
import { json } from 'kilonova'
import { cast, change, field, from, migrator, schema, sql } from 'kilonova/data'
import { describe, expect, test } from 'vitest'
import { createTables, databaseForTest, ownPgBouncer, ownPostgres, repoForTest } from '../support/database.ts'
import { folderWith, freePort, gate, serve } from '../support/serve.ts'
import { services } from '../support/services.ts'

const Item = schema('items', { id: field.id(), n: field.integer() })

async function itemsAt(url, options) {
  const repo = repoForTest({ url, ...options })
  await createTables(repo, [Item])
  await repo.insertAll(Item, [{ n: 0 }, { n: 0 }])
  return repo
}

test('a bad or unreachable URL never shows its password', async () => {
  for (const url of [
    `postgres://u:CANARY@127.0.0.1:${await freePort()}/db`,
    'postgres://u:CANARY@127.0.0.1:port/db',
    'u:CANARY@127.0.0.1',
  ]) {
    const repo = repoForTest({ url })
    const error = await repo.query(sql`select 1`).catch((thrown) => thrown)
    expect(error.code).toMatch(/KN_UNAVAILABLE|KN_BAD_OPTION/)
    expect(inspect([error, repo], { depth: 9, showHidden: true })).not.toContain('CANARY')
  }
})

describe.runIf(services.DATABASE_URL)('on a server', () => {
  test('with a pool of one, the outer repo joins the transaction, and others wait only so long', async () => {
    const repo = await itemsAt(await databaseForTest(), { poolSize: 1, connectionWaitMs: 300 })
    const [entered, leave] = [gate(), gate()]
    const holding = repo.transaction(async () => entered.open(await repo.count(Item)) ?? leave.opened)
    expect(await entered.opened).toBe(2)
    await expect(repo.count(Item)).rejects.toThrow('connectionWaitMs')
    leave.open()
    expect((await holding).ok).toBe(true)
  })

  test('behind a slow query, a call that runs out of time is never sent', async () => {
    const repo = await itemsAt(await databaseForTest(), { poolSize: 1 })
    const slow = repo.query(sql`select pg_sleep(1)`)
    await expect(repo.deleteAll(Item, { timeoutMs: 50 })).rejects.toThrow('KN_TIMEOUT')
    await slow
    expect(await repo.count(Item)).toBe(2)
  })

  test('a savepoint that awaits a query of its parent is an error, not a hang', async () => {
    const repo = await itemsAt(await databaseForTest(), { connectionWaitMs: 300 })
    const tangled = repo.transaction(() => {
      const outer = repo.count(Item).then(() => repo.count(Item))
      return repo.transaction(() => outer)
    })
    await expect(tangled).rejects.toThrow('for a nested transaction')
  })

  test("the server's zone and date style do not matter", async () => {
    const url = await databaseForTest()
    const name = sql.identifier(new URL(url).pathname.slice(1))
    for (const setting of [sql`timezone = 'Europe/Berlin'`, sql`datestyle = 'SQL, DMY'`])
      await repoForTest({ url }).query(sql`alter database ${name} set ${setting}`)
    const [row] = await repoForTest({ url }).query(sql`select '2026-03-04'::date, now(), now()::timestamp as plain`)
    expect([row.date, row.plain]).toEqual(['2026-03-04', row.now])
  })

  test('two repos do not meet, even inside a transaction', async () => {
    const url = await databaseForTest()
    const [first, second] = [await itemsAt(url), repoForTest({ url })]
    await first.transaction(async () => {
      await first.deleteAll(Item)
      expect([
        await first.count(Item),
        await second.count(Item),
        (await second.transaction(() => first.count(Item))).value,
      ]).toEqual([0, 2, 0])
    })
  })

  test('a time-out stops the statement on the server', async () => {
    const repo = repoForTest({ url: await databaseForTest(), timeoutMs: 500 })
    await expect(repo.query(sql`select pg_sleep(30)`)).rejects.toThrow('KN_TIMEOUT')
    expect(
      await repo.query(sql`select from pg_stat_activity where wait_event = 'PgSleep' and datname = current_database()`),
    ).toEqual([])
  })

  test('row locks make others skip or fail', async () => {
    const url = await databaseForTest()
    const [repo, other] = [await itemsAt(url), repoForTest({ url })]
    await repo.transaction(async () => {
      await repo.get(from(Item).lock(), 1)
      expect(await other.all(from(Item).lock('update', { ifLocked: 'skip' }))).toEqual([{ id: 2, n: 0 }])
      await expect(other.all(from(Item).lock('share', { ifLocked: 'fail' }))).rejects.toMatchObject({
        sqlState: '55P03',
      })
    })
  })

  test.each([
    (items) => items,
    (items) => items.join(Item, { as: 'twin', on: { 'twin.id': 'id' } }),
    (items) => items.leftJoin(Item, { as: 'twin', on: { 'twin.n': 'id' } }).limit(5),
    (items) => items.distinct('id'),
  ])('updateAll and deleteAll spare a row that another write has taken out of their query', async (shaped) => {
    const url = await databaseForTest()
    const [repo, other] = [await itemsAt(url), repoForTest({ url })]
    const empty = shaped(from(Item)).where({ n: 0 })
    const waiting = sql`select from pg_stat_activity where wait_event_type = 'Lock' and datname = current_database()`
    const { value: writes } = await repo.transaction(async () => {
      await repo.updateAll(from(Item), { n: 50 })
      const writes = [other.updateAll(empty, { n: -1 }), other.deleteAll(empty)]
      await expect.poll(() => other.query(waiting)).toHaveLength(2)
      return writes
    })
    expect(await Promise.all(writes)).toEqual([0, 0])
  })

  test('they choose their rows once, whatever plan the server makes', async () => {
    const repo = await itemsAt(await databaseForTest(), { poolSize: 1 })
    await repo.insertAll(Item, Array(398).fill({ n: 0 }))
    await repo.query(sql`create sequence draws`)
    const everyOther = from(Item).where(sql`nextval('draws') % 2 = 0`)
    expect(await repo.updateAll(everyOther.limit(100), { n: 0 })).toBe(100)
    for (const way of ['hashjoin', 'mergejoin', 'hashagg', 'sort', 'material'])
      await repo.query(sql.unsafe(`set enable_${way} = off`))
    expect(await repo.deleteAll(from(Item).orderBy('id').limit(3).lock('update', { ifLocked: 'skip' }))).toBe(3)
  })

  test('serializable transactions with retries lose no update', async () => {
    const repo = await itemsAt(await databaseForTest())
    const increment = async () => {
      const item = await repo.get(Item, 1)
      await repo.update(change(Item, item, { n: item.n + 1 }))
    }
    await Promise.all(
      Array.from({ length: 6 }, () => repo.transaction(increment, { isolation: 'serializable', retries: 20 })),
    )
    expect((await repo.get(Item, 1)).n).toBe(6)
  })

  test.runIf(services.pgbouncer)('PgBouncer in transaction mode works with prepare: false', async () => {
    const repo = await itemsAt(await ownPgBouncer(await databaseForTest()), { prepare: false })
    const work = Array.from({ length: 60 }, (_, n) =>
      n % 2 ? repo.insert(change(Item, {}, { n })) : repo.transaction(() => repo.get(Item, n)),
    )
    expect([(await Promise.all(work)).every(({ ok }) => ok), await repo.count(Item)]).toEqual([true, 32])
    expect(
      await migrator(repo, folderWith({ '20260101000000_a.js': 'export default { format: 1, up: [] }' })).migrate(),
    ).toHaveLength(1)
  })
})

test.runIf(services.initdb)(
  'a restart fails the calls it catches, replays no write, and the pool recovers',
  async () => {
    const server = await ownPostgres()
    const repo = await itemsAt(server.url, { poolSize: 3 })
    const recovered = () => expect.poll(() => repo.count(Item).catch(() => 'down')).toBe(2)

    server.stop()
    await expect(repo.count(Item)).rejects.toThrow('KN_UNAVAILABLE')
    server.start()
    await recovered()

    const midQuery = repo.query(sql`insert into items (n) select 1 from pg_sleep(30)`).catch((error) => error.code)
    const [entered, restarted] = [gate(), gate()]
    const midTransaction = repo
      .transaction(async () => {
        entered.open(await repo.insertAll(Item, [{ n: 2 }]))
        await restarted.opened
        await repo.insertAll(Item, [{ n: 3 }])
      })
      .catch((error) => error.code)
    await entered.opened
    await expect.poll(() => repo.query(sql`select from pg_stat_activity where wait_event = 'PgSleep'`)).toHaveLength(1)
    server.stop('immediate')
    server.start()
    restarted.open()
    expect([await midQuery, await midTransaction]).toEqual(['KN_UNAVAILABLE', 'KN_UNAVAILABLE'])
    await recovered()
    expect(
      await Promise.all([1, 2, 3, 4].map(async () => (await repo.transaction(() => repo.count(Item))).value)),
    ).toEqual([2, 2, 2, 2])
  },
)

test('a stored bigint and decimal are exact in a JSON reply, and an empty form value is null', async () => {
  const Price = schema('prices', {
    id: field.id(),
    big: field.bigint(),
    amount: field.decimal(),
    on: field.date().nullable(),
    at: field.datetime().nullable(),
    ok: field.boolean().nullable(),
  })
  const repo = repoForTest({})
  await createTables(repo, [Price])
  const params = { big: '9007199254740993', amount: '0.10', on: '', at: '', ok: '' }
  await repo.insert(cast(Price, {}, params, Object.keys(params)))
  const { get } = await serve((r) => [r.get('/', async () => json(await repo.get(Price, 1)))])
  expect((await get('/')).text).toBe('{"id":1,"big":"9007199254740993","amount":"0.10","on":null,"at":null,"ok":null}')
})
