// The app that the fault tests run in a process of its own, from the build.
import { existsSync, readdirSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { createApp, group, json, liveness, readiness, runWorkers, stream, text } from 'kilonova'
import { createRepo, sql } from 'kilonova/data'
import { parseBody } from 'kilonova/plugins'
import { postgresBackend } from 'kilonova/postgres'

const { DATABASE_URL: url, DATA_DIR: dataDir, WORKERS = '1', BACKEND, DELAY_MS = '0', UPLOADS } = process.env

async function start() {
  const repo = url || dataDir ? createRepo({ url, dataDir, allowEmbedded: true }) : undefined
  let accepted = 0
  const note = (name) => ({ name, stop: () => console.log(`stopped ${name} after ${accepted} requests`) })

  async function work() {
    accepted++
    await sleep(Math.random() * 30)
    return text(String(process.pid))
  }
  async function writePair({ params: { n } }) {
    const result = await repo.transaction(async () => {
      for (const half of [1, 2]) await repo.query(sql`insert into halves values (${n}, ${half})`)
    })
    return json(result.ok, { status: result.ok ? 201 : 500 })
  }
  function usage() {
    globalThis.gc?.()
    const { heapUsed, arrayBuffers } = process.memoryUsage()
    return json({
      files: existsSync('/proc/self/fd') ? readdirSync('/proc/self/fd').length : 0,
      bytes: heapUsed + arrayBuffers,
    })
  }
  function* endless() {
    for (let count = 0; count < 100_000; count++) yield Buffer.alloc(16_384)
  }

  const app = createApp({
    repo,
    backend: BACKEND ? postgresBackend({ url }) : undefined,
    shutdown: { delayMs: Number(DELAY_MS), idleMs: 2000 },
    plugins: [note('first'), parseBody({ uploads: { folder: UPLOADS } }), note('last')],
    routes: [
      group({ security: false }, (r) => [
        r.get('/live', liveness()),
        r.get(
          '/ready',
          readiness(() => repo?.query(sql`select 1`)),
        ),
        r.any('/work', work),
        r.post('/pairs/:n', writePair),
        r.get('/usage', usage),
        r.get('/endless', () => stream(endless)),
        r.files('/file', process.execPath),
        r.socket('/ws', { init: (socket) => socket.join('room') }),
      ]),
    ],
  })
  const server = await app.listen({ port: 0 })
  if (WORKERS === '1') await repo?.query(sql`create table if not exists halves (n int, half int)`)
  app.log.info(`Listening on ${server.url}`)
}

await runWorkers(Number(WORKERS), start)
