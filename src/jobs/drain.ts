import { advance } from './leases.ts'
import { type Host, Runs } from './runs.ts'
import type { Worker } from './worker.ts'

export interface Drained {
  /** Attempts that succeeded. */
  done: number
  /** Attempts that failed, whether or not their job will be tried again. */
  failed: number
}

/** Runs jobs of every queue until none is due, and waits for those that this process's worker has taken. */
export async function drain(given: Omit<Host, 'failed'>, worker: Worker | undefined): Promise<Drained> {
  const [tally, errors]: [Drained, unknown[]] = [{ done: 0, failed: 0 }, []]
  const host = { ...given, failed: (error: unknown) => void errors.push(error) }
  const runs = new Runs(host, { ended: (_claim, setback) => void tally[setback ? 'failed' : 'done']++ })
  try {
    for (let isBusy = true; isBusy; ) {
      const claimed = await worker?.settled()
      isBusy = (await advance(host.query, host.settings.leaseMs, worker?.runs.ids ?? [])).due > 0
      for (const [queue, limit] of host.settings.queues) {
        const claims = await runs.claim(queue, limit || 1)
        isBusy ||= claims.length > 0
        runs.take(claims, true)
      }
      await runs.finished()
      await runs.recorded()
      if (errors.length > 0) throw errors[0]
      isBusy ||= (await worker?.settled()) !== claimed
    }
    return tally
  } finally {
    await runs.close(host.settings.stopMs)
  }
}
