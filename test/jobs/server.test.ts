import { sql } from 'kilonova/data'
import { job } from 'kilonova/jobs'
import { describe, expect, onTestFinished, test } from 'vitest'
import { Database } from '../../src/jobs/database.ts'
import { claim } from '../../src/jobs/leases.ts'
import { databaseForTest, ownPgBouncer, repoForTest } from '../support/database.ts'
import { jobsForTest, reaches } from '../support/jobs.ts'
import { gate } from '../support/serve.ts'
import { services } from '../support/services.ts'

const HOUR = 3_600_000

describe.runIf(services.DATABASE_URL)('jobs on several connections', () => {
  async function setUp(options) {
    const [url, ran] = [await databaseForTest(), []]
    const note = job('note', (args) => ran.push(args))
    const repo = repoForTest({ url, ...options })
    const node = (more) => jobsForTest({ repo, jobs: [note], pollMs: HOUR, ...more })
    const blocked = () =>
      repo.query(sql`select from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`)
    return { url, repo, ran, note, node, blocked }
  }

  /** Runs `work` in a transaction that stays open until `end` is called. */
  async function held(repo, work) {
    const [worked, ending] = [gate(), gate()]
    const result = repo.transaction(async () => {
      await work().finally(worked.open)
      return ending.opened
    })
    await worked.opened
    return (ok) => {
      ending.open(ok ? true : { ok, error: 'undone' })
      return result
    }
  }

  test('nodes share a queue, are woken by one that only enqueues, and run each job once', async () => {
    const { ran, note, node } = await setUp()
    await Promise.all([node().start(), node().start(), node().start()])
    const list = Array.from({ length: 2000 }, (_, index) => index)
    const jobs = node()
    await jobs.enqueueAll(note, list)
    await expect.poll(async () => (await jobs.list({ state: 'done', limit: 9999 })).length).toBe(2000)
    expect(ran.sort((a, b) => a - b)).toEqual(list)
  })

  test.each([true, false])('two transactions enqueue one unique job, and the first commits: %s', async (commits) => {
    const { repo, note, node, blocked } = await setUp()
    const jobs = node()
    const end = await held(repo, () => jobs.enqueue(note, 'first', { unique: 'key' }))
    const second = repo.transaction(() => jobs.enqueue(note, 'second', { unique: 'key' }))
    await expect.poll(blocked).toHaveLength(1)
    await end(commits)
    expect((await second).value.duplicate).toBe(commits)
    expect(await jobs.list()).toMatchObject([{ args: commits ? 'first' : 'second' }])
  })

  test('lists with the same keys in opposite orders do not deadlock', async () => {
    const { note, node } = await setUp()
    const [jobs, list] = [node(), Array.from({ length: 5000 }, (_, index) => String(index))]
    await jobs.list()
    const results = await Promise.all(
      [list, list.toReversed(), list].map((each) => jobs.enqueueAll(note, each, { unique: String })),
    )
    expect(results.flat().filter(({ duplicate }) => !duplicate)).toHaveLength(5000)
  })

  test('a waiting twin does not start before the transaction that counts on it has committed', async () => {
    const { repo, ran, note, node } = await setUp()
    const jobs = node()
    const twin = await jobs.enqueue(note, 'twin', { unique: 'key' })
    const end = await held(repo, () => jobs.enqueue(note, 'again', { unique: 'key' }))
    await node().start()
    await reaches(jobs, await jobs.enqueue(note, 'other'), 'done')
    expect(ran).toEqual(['other'])
    await end(true)
    await reaches(jobs, twin, 'done')
  })

  test("jobs that use up the app's pool keep their leases, and no transaction of ours is open meanwhile", async () => {
    const { url, repo, node } = await setUp({ poolSize: 1 })
    const release = gate()
    const hog = job('hog', () => repo.transaction(() => repo.query(sql`select 1`).then(() => release.opened)))
    const jobs = node({ jobs: [hog], leaseMs: 300 })
    await jobs.start()
    const enqueued = await jobs.enqueue(hog)
    const other = repoForTest({ url })
    const facts = sql`select lease_until > inserted_at + interval '1 s' as renewed,
      (select count(*) from pg_stat_activity where datname = current_database() and state = 'idle in transaction') as open from kilonova_jobs`
    await expect.poll(() => other.query(facts)).toEqual([{ renewed: true, open: 1 }])
    release.open()
    await reaches(jobs, enqueued, 'done')
  })

  test('a cancel that is undone after longer than the lease costs the job nothing', async () => {
    const { url, repo, node } = await setUp()
    const release = gate()
    const long = job('long', () => release.opened)
    const jobs = node({ jobs: [long], leaseMs: 1500 })
    await jobs.start()
    const { id } = await reaches(jobs, await jobs.enqueue(long), 'running')
    await node({ queues: {}, leaseMs: 1500, pollMs: 10 }).start()
    const end = await held(repo, () => jobs.cancel(id))
    const other = repoForTest({ url })
    const lapsedBy = (seconds) =>
      other.query(sql`select from kilonova_jobs where lease_until < now() - ${seconds} * interval '1 s'`)
    await expect.poll(() => lapsedBy(1)).toHaveLength(1)
    await end(false)
    await expect.poll(() => lapsedBy(0)).toHaveLength(0)
    release.open()
    expect(await reaches(jobs, { id }, 'done')).toMatchObject({ attempt: 1 })
  })

  test('a worker whose connections were cut is woken again', async () => {
    const { repo, note, node } = await setUp()
    const [worker, jobs] = [node({ leaseMs: 500 }), node()]
    await worker.start()
    const listeners = () =>
      repo.query(sql`select pid from pg_stat_activity where datname = current_database() and query like 'listen%'`)
    const [{ pid }] = await listeners()
    await repo.query(sql`select pg_terminate_backend(${pid})`)
    await expect.poll(listeners).toEqual([{ pid: expect.toSatisfy((other) => other !== pid) }])
    await reaches(jobs, await jobs.enqueue(note), 'done')
  })

  test.runIf(services.pgbouncer)('behind PgBouncer it polls, or listens at another URL', async () => {
    const { url, note } = await setUp()
    const repo = repoForTest({ url: await ownPgBouncer(url), prepare: false })
    const jobs = jobsForTest({ repo, jobs: [note] })
    for (const options of [{ pollMs: 50 }, { pollMs: HOUR, listenUrl: url }]) {
      const worker = jobsForTest({ repo, jobs: [note], ...options })
      await worker.start()
      await reaches(jobs, await jobs.enqueue(note), 'done')
      await worker.stop()
    }
  })

  const cases = ['done', 'scheduled', 'waiting'].flatMap((state) =>
    ['no', 'old'].map((statistics) => [state, statistics]),
  )
  test.each(cases)('a claim reads few of many rows that are %s, with %s statistics', async (state, statistics) => {
    const { repo, node } = await setUp()
    await node().list()
    await repo.query(sql`alter table kilonova_jobs set (autovacuum_enabled = off)`)
    if (statistics === 'old') await repo.query(sql`vacuum analyze kilonova_jobs`)
    // Rows as short as these tip the planner toward sorting them all.
    await repo.query(sql`insert into kilonova_jobs (name, queue, state, priority, attempts, run_at)
      select 'j', 'default', ${state}, -1, 1, now() from generate_series(1, 300000)`)
    const line = new Database(repo).open()
    onTestFinished(() => line.close())
    const explain = (statement) => line.query((tables) => sql`explain (analyze, format json) ${statement(tables)}`)
    for (const limit of [10, 500]) {
      const plan = JSON.stringify(await claim(explain, 'default', ['j'], limit, 1000))
      expect(plan).toContain('kilonova_jobs_waiting')
      expect(plan).not.toMatch(/"Actual Rows":\d{5}|"Rows Removed by Filter":\d{4}/)
    }
  })
})
