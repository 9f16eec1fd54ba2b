import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { job } from 'kilonova/jobs'
import { describe, expect, test } from 'vitest'
import { databaseForTest, ownPostgres, repoForTest } from '../support/database.ts'
import { jobsForTest, reaches } from '../support/jobs.ts'
import { node } from '../support/process.ts'
import { folderWith } from '../support/serve.ts'
import { services } from '../support/services.ts'

function setUp(url, attempts = 10) {
  const waiting = job('waiting', { attempts }, () => {})
  const jobs = jobsForTest({ repo: repoForTest({ url }), jobs: [waiting] })
  const file = join(folderWith(), 'go')
  return {
    jobs,
    enqueue: (count = 1) => jobs.enqueueAll(waiting, Array(count).fill(file)),
    release: (attempt) => writeFileSync(attempt ? `${file}-${attempt}` : file, ''),
    async worker() {
      const run = node(['test/jobs/worker.js'], { env: { DATABASE_URL: url } })
      await run.waitFor(/started/)
      return run
    },
  }
}

describe.runIf(services.DATABASE_URL)('a worker', () => {
  test('that is killed has its job run again, and that counts as an attempt', async () => {
    const { jobs, enqueue, worker } = setUp(await databaseForTest(), 2)
    const [enqueued] = await enqueue()
    for (const attempt of [1, 2]) {
      const run = await worker()
      await run.waitFor(new RegExp(`began 1 ${attempt}`))
      await run.stop('SIGKILL')
    }
    await worker()
    const { errors } = await reaches(jobs, enqueued, 'failed')
    expect(errors).toMatchObject(
      [1, 2].map((attempt) => ({ attempt, message: expect.stringContaining('lease lapsed') })),
    )
  })

  test('that was frozen cannot report on a job that another has taken', async () => {
    const { jobs, enqueue, release, worker } = setUp(await databaseForTest())
    const [enqueued] = await enqueue()
    const frozen = await worker()
    await frozen.waitFor(/began 1 1/)
    frozen.child.kill('SIGSTOP')
    await (await worker()).waitFor(/began 1 2/)
    release(1)
    frozen.child.kill('SIGCONT')
    await frozen.waitFor(/ended 1 1/)
    await frozen.waitFor(/lost (its|their) lease/)
    expect(await jobs.get(enqueued.id)).toMatchObject({ state: 'running', attempt: 2 })
    release(2)
    await reaches(jobs, enqueued, 'done')
  })
})

test.runIf(services.initdb).each(['fast', 'immediate'])(
  'a %s restart of PostgreSQL loses no job, and no result',
  async (mode) => {
    const server = await ownPostgres()
    const { jobs, enqueue, release, worker } = setUp(server.url)
    await enqueue(100)
    const run = await worker()
    await run.waitFor(/began 10 1/)
    server.stop(mode)
    release()
    await run.waitFor(/cannot use their tables/)
    server.start()
    await expect.poll(async () => (await jobs.list({ state: 'done' })).length).toBe(100)
    expect(run.output.match(/began/g)).toHaveLength(100)
  },
)

test.runIf(services.initdb)('a worker starts while PostgreSQL is away, and begins when it is back', async () => {
  const server = await ownPostgres()
  server.stop()
  const { jobs, enqueue, release, worker } = setUp(server.url)
  release()
  await worker()
  server.start()
  await reaches(jobs, (await enqueue())[0], 'done')
})

test.runIf(services.initdb)(
  'after an outage longer than the lease, an idle worker leaves the others their jobs',
  async () => {
    const server = await ownPostgres()
    const { jobs, enqueue, release, worker } = setUp(server.url, 1)
    const [enqueued] = await enqueue()
    const owner = await worker()
    await owner.waitFor(/began 1 1/)
    const idle = jobsForTest({ repo: repoForTest({ url: server.url }), jobs: [], leaseMs: 10_000, pollMs: 10 })
    await idle.start()
    // Held still, so that the idle one is the first to be back.
    owner.child.kill('SIGSTOP')
    server.stop()
    release()
    await sleep(5000)
    server.start()
    await jobs.list()
    await sleep(1000)
    owner.child.kill('SIGCONT')
    expect(await reaches(jobs, enqueued, 'done')).toMatchObject({ attempt: 1 })
  },
)
