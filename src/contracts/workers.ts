import { KilonovaError } from '../base/error.ts'

/** This process's place among those that `runWorkers` started. A lone process is worker 0 of 1. */
export function workerPlace(): { index: number; count: number } {
  const [index = 0, count = 1] = process.env.KILONOVA_WORKER?.split('/').map(Number) ?? []
  return { index, count }
}

export function refuseWithWorkers(problem: string, remedy: string): void {
  const { count } = workerPlace()
  if (count > 1)
    throw new KilonovaError('KN_BAD_OPTION', `With ${count} workers, ${problem}. ${remedy}, or run one worker.`)
}

export function refuseEmbeddedWithWorkers(): void {
  refuseWithWorkers('the embedded database cannot be shared', 'Give createRepo() the url of a PostgreSQL server')
}

/** Set while Kilonova starts one of its own workers, which the outbound allowlist lets through: each runs the same program, guards and all. */
export const forking = { now: false }
