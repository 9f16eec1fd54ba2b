import { createLogger } from 'kilonova'
import { createJobs } from 'kilonova/jobs'
import { expect, onTestFinished } from 'vitest'

/** Jobs that are stopped when the test ends, with what they have logged. */
export function jobsForTest(options) {
  const logs = []
  const logger = createLogger({ write: (line) => logs.push(JSON.parse(line)) })
  const jobs = createJobs({ logger, stopMs: 0, ...options })
  onTestFinished(() => jobs.stop())
  return Object.assign(jobs, { logs })
}

/** Waits for a job to be in a state, and gives it. */
export async function reaches(jobs, { id }, state) {
  await expect.poll(async () => (await jobs.get(id))?.state).toBe(state)
  return jobs.get(id)
}

export const aborted = (signal) => new Promise((resolve) => signal.addEventListener('abort', resolve))
