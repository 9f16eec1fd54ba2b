import { describe, expect, test } from 'vitest'
import { databaseForTest } from '../support/database.ts'
import { folderWith } from '../support/serve.ts'
import { services } from '../support/services.ts'
import { connectSocket } from '../support/socket.ts'
import { load, runServer, startServer } from './harness.ts'

const acceptedBy = (server) =>
  [...server.output.matchAll(/stopped first after (\d+)/g)].reduce((sum, [, count]) => sum + Number(count), 0)

test.each(['SIGTERM', 'SIGINT'])('%s under load turns readiness off, and loses no accepted request', async (signal) => {
  const server = await startServer({ DELAY_MS: '1500' })
  const [traffic, socket] = [load(server.url, () => '/work'), await connectSocket(server.url, '/ws')]
  await expect.poll(() => traffic.results.length).toBeGreaterThan(100)
  expect((await server.get('/ready')).status).toBe(200)
  const exited = server.stop(signal)
  await expect.poll(async () => (await server.get('/ready')).status).toBe(503)
  expect((await server.get('/live')).status).toBe(200)
  expect([await exited, await socket.closed]).toEqual([0, 1001])
  await traffic.stop()
  expect(traffic.having(200)).toHaveLength(acceptedBy(server))
  expect(server.output).toMatch(/^{"level":30.*stopped last.*stopped first/s)
  // A connection that the kernel had queued when the port closed is reset. No more than each client's last can be.
  expect(
    traffic.results.length - traffic.having(200).length - traffic.having('ECONNREFUSED').length,
  ).toBeLessThanOrEqual(8)
})

describe('several workers', () => {
  test.runIf(services.DATABASE_URL)(
    'share a port, replace one that crashes, and stop without losing a request',
    async () => {
      const server = await startServer({ WORKERS: '2', BACKEND: '1', DATABASE_URL: await databaseForTest() })
      const pids = new Set()
      const meet = async () => pids.add((await server.get('/work')).text).size
      await expect.poll(meet).toBe(2)
      process.kill(Number([...pids][0]), 'SIGKILL')
      await server.waitFor(/being replaced/)
      await expect.poll(meet).toBe(3)
      server.child.kill('SIGHUP') // With no certificate to reload, it must not end them.

      const traffic = load(server.url, () => '/work', 'POST')
      await expect.poll(() => traffic.results.length).toBeGreaterThan(100)
      server.child.kill('SIGTERM')
      expect(await server.exited).toBe(0)
      await traffic.stop()
      expect(server.output.match(/stopped first/g)).toHaveLength(2)
      expect(
        traffic.results.length - traffic.having(200).length - traffic.having('ECONNREFUSED').length,
      ).toBeLessThanOrEqual(8)
    },
  )

  test.each([
    [() => ({}), 'Give createApp() a backend'],
    [() => ({ DATA_DIR: folderWith() }), 'the url of a PostgreSQL server'],
  ])('refuse what only one process can hold: %#', async (env, remedy) => {
    const run = runServer({ WORKERS: '2', ...env() })
    expect([await run.exited, run.output]).toEqual([1, expect.stringContaining(remedy)])
  })
})
