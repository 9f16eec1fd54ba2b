import fc from 'fast-check'
import { expect, test } from 'vitest'
import { BatchedCounters } from '../../src/plugins/batched-counters.ts'

test('whatever the order in which the store hears and answers, each process admits at most ten too many', async () => {
  const MAX = 100
  const property = fc.asyncProperty(fc.scheduler(), fc.integer({ min: 1, max: 3 }), async (scheduler, processes) => {
    let [count, admitted] = [0, 0]
    async function add(_key, resetMs, hits) {
      await scheduler.schedule(Promise.resolve())
      count += hits
      return scheduler.schedule(Promise.resolve({ count, resetMs }))
    }
    const counters = Array.from({ length: processes }, () => new BatchedCounters(add, 10))
    async function client(_, index) {
      while ((await counters[index % processes].hit('key', 600_000)).count <= MAX) admitted++
    }
    await scheduler.waitFor(Promise.all(Array.from({ length: 30 }, client)))
    expect(admitted).toBeGreaterThanOrEqual(MAX)
    expect(admitted).toBeLessThanOrEqual(MAX + 10 * processes)
  })
  await fc.assert(property, { seed: 1, numRuns: 30 })
})
