// Times a job queue, when the runner asks. The job does nothing, so what is measured is the queue.

import assert from 'node:assert/strict'
import { createServer } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import postgres from 'postgres'
import { host, port, ready, scale, times } from '../../lib/workload.js'

const COUNT = 50_000 * scale
const sql = postgres(process.env.DATABASE_URL, { max: 1, onnotice() {} })

/**
 * `work(run, hurried)` starts a worker and gives the way to stop it. `unfinished` is the condition for rows of `table` that
 * are due and not recorded as done. `backlog` adds so many jobs for tomorrow.
 */
export function measure({ table, unfinished, enqueueAll, enqueue, work, backlog }) {
  async function perSecond() {
    for (let start = 0; start < COUNT; start += 10_000) await enqueueAll(times(10_000, (n) => ({ n: start + n })))
    await sql.unsafe(`vacuum analyze ${table}`)
    const seen = new Uint8Array(COUNT)
    let [left, allRan] = [COUNT]
    const ran = new Promise((resolve) => {
      allRan = resolve
    })
    const began = performance.now()
    const stop = await work(({ n }) => ++seen[n] && --left === 0 && allRan(), true)
    await ran
    await stop()
    const seconds = (performance.now() - began) / 1000
    assert.ok(seen.every((count) => count === 1))
    assert.equal((await sql.unsafe(`select from ${table} where ${unfinished} limit 1`)).length, 0)
    return COUNT / seconds
  }

  /** From just before the insert, which is sent apart from the worker, so the commit is counted too. */
  async function toStartMs() {
    let started
    const stop = await work(() => started(performance.now()), false)
    const samples = []
    while (samples.length < 11) {
      await sleep(20 + 7 * samples.length)
      const start = new Promise((resolve) => {
        started = resolve
      })
      const began = performance.now()
      await enqueue({ n: 0 })
      samples.push((await start) - began)
    }
    await stop()
    return samples.sort((a, b) => a - b)[5]
  }

  createServer(async ({ url }, res) => {
    if (url === '/backlog') await sql.unsafe(backlog(1_000_000))
    res.end(JSON.stringify(url === '/backlog' ? {} : { perSecond: await perSecond(), toStartMs: await toStartMs() }))
  }).listen(port, host, ready)
}
