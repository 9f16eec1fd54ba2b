import type { Cluster, Worker } from 'node:cluster'
import { resolveEnvironment } from '../base/environment.ts'
import { createLogger } from '../base/logger.ts'
import { wholeNumber } from '../base/options.ts'
import { withheldEnv } from '../contracts/withheld.ts'
import { forking } from '../contracts/workers.ts'

const READY = 'kilonova:ready'
/** A worker that lived this long did not crash on its way up, and is replaced at once. */
const STABLE_MS = 10_000

/** Keeps `count` workers running until a signal comes, or one of the first fails to start. */
export function supervise(cluster: Cluster, count: number, env: Record<string, string> = {}): void {
  const log = createLogger({ format: resolveEnvironment() === 'production' ? 'json' : 'pretty' })
  const workers = new Set<Worker>()
  let stopping = false

  function stop(): void {
    stopping = true
    for (const worker of workers) worker.process.kill('SIGTERM')
    if (workers.size === 0) process.exit()
  }

  function fork(index: number, isFirst: boolean, pauseMs: number): void {
    if (stopping) return
    forking.now = true
    const worker = cluster.fork({ ...withheldEnv(), ...env, KILONOVA_WORKER: `${index}/${count}` })
    forking.now = false
    const born = Date.now()
    const name = count === 1 ? 'The app' : `Worker ${index}`
    let ready = false
    workers.add(worker)
    worker.on('error', (err) => log.warn({ err }, `${name} could not be reached`))
    worker.on('message', (message) => {
      ready ||= message === READY
    })
    worker.once('exit', (code, signal) => {
      workers.delete(worker)
      if (stopping) return workers.size === 0 && process.exit(process.exitCode ?? code ?? 0)
      if (isFirst && !ready) {
        log.error(`${name} failed to start${count === 1 ? '' : ', so all are stopping'}`)
        process.exitCode = 1
        return stop()
      }
      const waitMs = Date.now() - born > STABLE_MS ? 0 : pauseMs
      log.error({ code, signal }, `${name} ended, and is being replaced`)
      setTimeout(() => fork(index, false, Math.min(5000, waitMs * 2 + 100)), waitMs)
    })
  }

  process.on('SIGTERM', stop).on('SIGINT', stop)
  process.on('SIGHUP', () => {
    for (const worker of workers) worker.process.kill('SIGHUP')
  })
  for (let index = 0; index < count; index++) fork(index, true, 0)
}

/**
 * Runs `start` in `count` processes that share their ports, and replaces any that crashes. This file is run again in
 * each, so import the app inside `start`. With a count of 1 there is no other process.
 */
export async function runWorkers(count: number, start: () => unknown): Promise<void> {
  if (wholeNumber('The number of workers', count) === 1 && !process.env.KILONOVA_WORKER) return void (await start())
  const { default: cluster } = await import('node:cluster')
  if (cluster.isPrimary) return supervise(cluster, count)
  // The primary passes it to every worker, and it would end all that have no certificate to reload.
  process.on('SIGHUP', () => {})
  await start()
  process.send?.(READY)
}
