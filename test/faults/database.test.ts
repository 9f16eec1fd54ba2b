import { sql } from 'kilonova/data'
import { expect, test } from 'vitest'
import { databaseForTest, ownPostgres, repoForTest } from '../support/database.ts'
import { folderWith } from '../support/serve.ts'
import { services } from '../support/services.ts'
import { load, startServer } from './harness.ts'

const writePairs = (server) => load(server.url, (n) => `/pairs/${n}`, 'POST')

async function expectWholeAndKept(repo, traffic) {
  const stored = await repo.query(sql`select n, count(*) from halves group by n`)
  expect(stored.filter(({ count }) => count !== 2)).toEqual([])
  const kept = new Set(stored.map(({ n }) => n))
  expect(traffic.having(201).filter(({ n }) => !kept.has(n))).toEqual([])
}

test.each([
  ['the embedded database', () => ({ dataDir: folderWith() })],
  ...(services.DATABASE_URL ? [['a server', async () => ({ url: await databaseForTest() })]] : []),
])('kill -9 during writes to %s loses no acknowledged write and leaves no half transaction', async (_, database) => {
  const options = await database()
  const server = await startServer({ DATABASE_URL: options.url, DATA_DIR: options.dataDir })
  const traffic = writePairs(server)
  await expect.poll(() => traffic.having(201).length, { timeout: 40_000 }).toBeGreaterThan(200)
  await server.stop('SIGKILL')
  await traffic.stop()
  await expectWholeAndKept(repoForTest(options), traffic)
})

test.runIf(services.initdb)('a PostgreSQL restart under load gives 503, and recovers unaided', async () => {
  const postgres = await ownPostgres()
  const server = await startServer({ DATABASE_URL: postgres.url })
  const traffic = writePairs(server)
  await expect.poll(() => traffic.having(201).length).toBeGreaterThan(100)
  postgres.stop('immediate')
  await expect.poll(() => traffic.having(503).length).toBeGreaterThan(8)
  expect((await server.get('/ready')).status).toBe(503)
  const before = traffic.having(201).length
  postgres.start()
  await expect.poll(() => traffic.having(201).length).toBeGreaterThan(before + 100)
  await traffic.stop()
  expect(new Set(traffic.results.map(({ status }) => status))).toEqual(new Set([201, 503]))
  await expectWholeAndKept(repoForTest({ url: postgres.url }), traffic)
})
