import { AsyncLocalStorage } from 'node:async_hooks'
import { createRepo, sql } from 'kilonova/data'
import { job } from 'kilonova/jobs'
import { sandbox } from 'kilonova/testing'
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest'
import { z } from 'zod'
import { emptyDatabase, newDatabase } from '../support/database.ts'
import { aborted, jobsForTest, reaches } from '../support/jobs.ts'
import { gate } from '../support/serve.ts'
import { services } from '../support/services.ts'

const HOUR = 3_600_000

describe.each([['the embedded database'], ...(services.DATABASE_URL ? [['a server']] : [])])('jobs on %s', (where) => {
  let [repo, server, ran] = []
  beforeAll(async () => {
    server = where === 'a server' ? await newDatabase() : undefined
    repo = createRepo({ url: server?.url })
  })
  afterAll(async () => {
    await repo.close()
    await server?.drop()
  })
  beforeEach(() => {
    ran = []
    return emptyDatabase(repo)
  })
  const note = job('note', (args) => ran.push(args))
  /** It polls so seldom that whatever happens in a test was woken. */
  const make = (list, options) => jobsForTest({ repo, jobs: list, pollMs: HOUR, ...options })
  async function started(list, options) {
    const jobs = make(list, options)
    await jobs.start()
    return jobs
  }

  test('arguments come back as they were given', async () => {
    const jobs = make([note])
    const list = [
      undefined,
      null,
      'NULL',
      '',
      1e21,
      2 ** 53,
      [],
      { b: '\0 \ud800 "\\', a: [{}] },
      JSON.parse('{"__proto__":1}'),
    ]
    await jobs.enqueueAll(note, list)
    expect(await jobs.drain()).toEqual({ done: list.length, failed: 0 })
    expect(ran).toStrictEqual(list)
  })

  test('what JSON would alter is refused, and the rest of its list with it', async () => {
    const jobs = make([note])
    const circle = {}
    circle.self = circle
    for (const odd of [new Date(), 1n, Number.NaN, new Map(), [undefined], () => {}, Buffer.from('a'), circle])
      await expect(jobs.enqueueAll(note, [1, { odd }])).rejects.toThrow(/plain JSON, and args\.odd/)
    await expect(jobs.enqueue(job('other', () => {}))).rejects.toThrow('Nothing would run')
    for (const options of [
      { runAt: '2030' },
      { runAt: new Date('') },
      { unique: true },
      { delay: 1 },
      { priority: 0.5 },
    ])
      await expect(jobs.enqueue(note, 1, options)).rejects.toThrow('KN_BAD_OPTION')
    expect(await jobs.list()).toEqual([])
  })

  test('a schema checks the arguments when they are enqueued, and converts them for the run', async () => {
    const dated = job('dated', { schema: z.object({ at: z.string().transform((text) => new Date(text)) }) }, (args) =>
      ran.push(args),
    )
    const jobs = make([dated])
    await expect(jobs.enqueue(dated, { at: 1 })).rejects.toThrow('do not fit its schema. at:')
    await jobs.enqueue(dated, { at: '2030-01-01' })
    await jobs.drain()
    expect(ran).toEqual([{ at: new Date('2030-01-01') }])
  })

  test('a job follows its transaction, also when that is the first to use the tables', async () => {
    const jobs = make([note])
    await repo.transaction(async () => {
      await jobs.enqueue(note, 'undone')
      repo.rollback('no')
    })
    await repo.transaction(async () => {
      await jobs.enqueue(note, 'kept')
      await repo.transaction(() => jobs.enqueue(note, 'savepoint').then(() => repo.rollback('no')))
      await expect(jobs.drain()).rejects.toThrow('KN_TRANSACTION')
      await repo.query(sql`set local search_path = nowhere`)
      void jobs.enqueue(note, 'not awaited')
    })
    await jobs.drain()
    expect(ran).toEqual(['kept', 'not awaited'])
  })

  test('a worker that is woken from a transaction runs outside it, and outside its request', async () => {
    const request = new AsyncLocalStorage()
    const probe = job('probe', async () => ran.push(request.getStore(), await repo.query(sql`select 1 as one`)))
    const jobs = await started([probe])
    const { value } = await request.run('secret', () => repo.transaction(() => jobs.enqueue(probe)))
    await reaches(jobs, value, 'done')
    expect(ran).toEqual([undefined, [{ one: 1 }]])
  })

  test('lower priorities go first, then the older, and a delayed job waits', async () => {
    const jobs = make([note], { queues: { default: 1 } })
    await jobs.enqueueAll(note, ['c', 'd'])
    await jobs.enqueue(note, 'e', { priority: 1 })
    await jobs.enqueue(note, 'a', { priority: -1 })
    await jobs.enqueue(note, 'b', { runAt: new Date(0) })
    const later = await jobs.enqueue(note, 'f', { delayMs: HOUR, priority: -9 })
    await jobs.drain()
    expect(ran.join('')).toBe('abcde')
    await jobs.retry(later.id)
    await jobs.drain()
    expect(ran.at(-1)).toBe('f')
  })

  test('a delayed job starts by itself, and not early', async () => {
    const jobs = await started([note])
    const { enqueuedAt, finishedAt } = await reaches(jobs, await jobs.enqueue(note, 1, { delayMs: 300 }), 'done')
    expect(finishedAt - enqueuedAt).toBeGreaterThanOrEqual(300)
  })

  test('each queue runs as many at once as it may, and a full one holds up no other', async () => {
    const [release, counts] = [gate(), { now: 0, most: 0 }]
    const slow = job('slow', { queue: 'slow' }, async () => {
      counts.most = Math.max(counts.most, ++counts.now)
      await release.opened
      await repo.query(sql`select 1`)
      counts.now--
    })
    const elsewhere = job('elsewhere', { queue: 'theirs' }, () => {})
    const jobs = await started([slow, note, elsewhere], { queues: { slow: 3, default: 1, theirs: 0 } })
    const theirs = await jobs.enqueue(elsewhere)
    const all = await jobs.enqueueAll(slow, Array(20).fill(0))
    await expect.poll(() => counts.now).toBe(3)
    await reaches(jobs, await jobs.enqueue(note), 'done')
    release.open()
    for (const each of all) await reaches(jobs, each, 'done')
    expect([counts.most, (await jobs.get(theirs.id)).state]).toEqual([3, 'waiting'])
  })

  test('a job is tried again after its backoff, and then kept as failed with its errors', async () => {
    const failing = job('failing', { attempts: 3, backoffMs: (attempt) => attempt * 50 }, (_args, { attempt }) => {
      throw new Error(`no ${attempt}`)
    })
    const jobs = await started([failing])
    const { id, errors } = await reaches(jobs, await jobs.enqueue(failing), 'failed')
    expect(errors).toMatchObject(
      [1, 2, 3].map((attempt) => ({
        attempt,
        message: `no ${attempt}`,
        stack: expect.stringContaining('jobs.test.ts'),
      })),
    )
    expect(errors[2].at - errors[1].at).toBeGreaterThanOrEqual(100)
    expect(jobs.logs.map(({ job, jobId }) => [job, jobId])).toEqual(Array(3).fill(['failing', id]))
    expect(await jobs.retry(id)).toMatchObject({ ok: true, value: { state: 'waiting', attempts: 4 } })
    expect((await reaches(jobs, { id }, 'failed')).errors).toHaveLength(4)
  })

  test('whatever a job fails with is recorded', async () => {
    const ways = [
      () => Promise.reject(undefined),
      () => Promise.reject(new Error('a\0b\ud800')),
      () => Promise.reject(Object.create(null)),
      () => ({ ok: false, error: 'a result' }),
      ({ giveUp }) => giveUp('for good'),
      async ({ giveUp }) => (async () => giveUp('caught'))().catch(() => {}),
      () => new Response('', { status: 503 }),
      () => Promise.any([Promise.reject(new Error('inner'))]),
    ]
    const broken = () => {
      throw new Error('backoff')
    }
    const failing = job('failing', { backoffMs: broken }, (index, context) => ways[index](context))
    const jobs = make([failing])
    await jobs.enqueueAll(failing, [...ways.keys()])
    expect(await jobs.drain()).toEqual({ done: 0, failed: 8 })
    expect((await jobs.list()).reverse().map(({ state, errors }) => [state, errors[0].message])).toEqual([
      ['scheduled', 'undefined'],
      ['scheduled', 'a\ufffdb\ufffd'],
      ['scheduled', '[Object: null prototype] {}'],
      ['scheduled', 'a result'],
      ['failed', 'for good'],
      ['failed', 'caught'],
      ['scheduled', 'It gave an answer that is not ok, with the status 503.'],
      ['scheduled', 'All promises were rejected (inner)'],
    ])
  })

  test('only the latest errors are kept', async () => {
    const failing = job('failing', { attempts: 30, backoffMs: 0 }, () => Promise.reject('no'))
    const jobs = make([failing])
    const { id } = await jobs.enqueue(failing)
    await jobs.drain()
    expect((await jobs.get(id)).errors.map(({ attempt }) => attempt)).toEqual(
      Array.from({ length: 25 }, (_, index) => index + 6),
    )
  })

  test('a time-out aborts the signal and frees the slot, even if the job never ends', async () => {
    const stuck = job(
      'stuck',
      { timeoutMs: 20, attempts: 1 },
      (_args, { signal }) => new Promise(() => ran.push(signal)),
    )
    const jobs = await started([stuck], { queues: { default: 1 } })
    for (const each of await jobs.enqueueAll(stuck, [1, 2]))
      expect((await reaches(jobs, each, 'failed')).errors[0].message).toMatch('KN_TIMEOUT')
    expect(ran.map(({ reason }) => reason.code)).toEqual(['KN_TIMEOUT', 'KN_TIMEOUT'])
  })

  test('a unique key holds until its job has ended, also within a list', async () => {
    const other = job('other', () => {})
    const jobs = make([note, other])
    const first = await jobs.enqueue(note, 'b', { unique: 'b' })
    const list = await jobs.enqueueAll(note, ['c', 'b', '', 'a', 'c', ''], { unique: (key) => key || undefined })
    expect(list.map(({ duplicate }) => duplicate)).toEqual([false, true, false, false, true, false])
    expect([list[1].id, list[4].id]).toEqual([first.id, list[0].id])
    for (const [index, { id }] of list.entries())
      expect((await jobs.get(id)).args).toBe(['c', 'b', '', 'a', 'c', ''][index])
    expect((await jobs.enqueue(other, 0, { unique: 'b' })).duplicate).toBe(false)
    await jobs.drain()
    expect(ran).toEqual(['b', 'c', '', 'a', ''])
    expect((await jobs.enqueue(note, 'b', { unique: 'b' })).duplicate).toBe(false)
  })

  test('retry and cancel say why they refuse', async () => {
    const jobs = make([note])
    const { id } = await jobs.enqueue(note, 1, { unique: 'key' })
    expect(await jobs.cancel(id)).toMatchObject({ ok: true, value: { state: 'cancelled' } })
    const twin = await jobs.enqueue(note, 2, { unique: 'key' })
    await repo.transaction(async () => {
      expect(await jobs.retry(id)).toEqual({ ok: false, error: 'duplicate' })
      await jobs.enqueue(note, 3)
    })
    await jobs.drain()
    expect(ran).toEqual([2, 3])
    const refusals = [
      await jobs.cancel(twin.id),
      await jobs.retry(twin.id),
      await jobs.retry('x'),
      await jobs.cancel(99),
    ]
    expect(refusals.map(({ error }) => error)).toEqual(['wrong_state', 'wrong_state', 'not_found', 'not_found'])
  })

  test('cancelling aborts a running job, which stays cancelled', async () => {
    const long = job('long', (_args, { signal }) => aborted(signal).then(() => ran.push('aborted')))
    const jobs = await started([long])
    const { id } = await reaches(jobs, await jobs.enqueue(long), 'running')
    await (server ? make([long]) : jobs).cancel(id)
    await expect.poll(() => ran).toEqual(['aborted'])
    await jobs.stop()
    expect(await jobs.get(id)).toMatchObject({ state: 'cancelled', errors: [] })
  })

  test('a stop waits for what ends in time, and hands back the rest without counting it', async () => {
    const release = gate()
    const ways = { quick: () => release.opened, polite: aborted, deaf: () => new Promise(() => {}) }
    const long = job('long', { attempts: 1 }, (way, { signal }) => ways[way](signal))
    const jobs = await started([long], { stopMs: 200, queues: { default: 3 } })
    const all = await jobs.enqueueAll(long, ['quick', 'polite', 'deaf', 'quick'])
    await reaches(jobs, all[2], 'running')
    const stopped = jobs.stop()
    release.open()
    await stopped
    expect((await jobs.list()).reverse().map(({ state, attempt }) => `${state} ${attempt}`)).toEqual([
      'done 1',
      'waiting 0',
      'waiting 0',
      'waiting 0',
    ])
  })

  test('heartbeats keep a job that outlasts its lease', async () => {
    const release = gate()
    const long = job('long', () => release.opened)
    const [jobs] = [await started([long], { leaseMs: 900 }), await started([long], { queues: {}, pollMs: 20 })]
    const { id } = await reaches(jobs, await jobs.enqueue(long), 'running')
    const isOld = sql`select lease_until > inserted_at + interval '2.5 s' as old from kilonova_jobs`
    await expect.poll(() => repo.query(isOld)).toEqual([{ old: true }])
    release.open()
    expect(await reaches(jobs, { id }, 'done')).toMatchObject({ attempt: 1, errors: [] })
  })

  test('a job that nobody here knows waits, visibly, and holds up no other', async () => {
    const renamed = job('renamed', () => ran.push('renamed'))
    const newer = make([renamed])
    const { id } = await newer.enqueue(renamed)
    const older = await started([note], { queues: { default: 1 } })
    await reaches(older, await older.enqueue(note, 'note'), 'done')
    await expect.poll(() => older.logs).toMatchObject([{ job: 'renamed', queue: 'default' }])
    expect(await older.get(id)).toMatchObject({ state: 'waiting', attempt: 0 })
    await newer.drain()
    expect(ran).toEqual(['note', 'renamed'])
  })

  test('old jobs are pruned, and failed ones only on request', async () => {
    const jobs = make([note])
    await jobs.enqueueAll(note, Array(12_000).fill(0), { delayMs: HOUR })
    await repo.query(sql`update kilonova_jobs set finished_at = now() - case id when 1 then interval '23 h' else '25 h' end,
      state = case id when 2 then 'failed' when 3 then 'cancelled' else 'done' end where id <> 4`)
    await jobs.start()
    const left = async () => (await jobs.list()).map(({ id }) => id)
    await expect.poll(left).toEqual([4, 2, 1])
    if (!server)
      await expect
        .poll(() => repo.query(sql`select reltuples from pg_class where relname = 'kilonova_jobs'`))
        .toEqual([{ reltuples: 3 }])
    const eager = await started([note], { keepFailedMs: HOUR, keepDoneMs: 0 })
    await eager.enqueue(note, 'gone')
    await jobs.stop()
    await expect.poll(() => ran).toEqual(['gone'])
    await expect.poll(async () => (await eager.list({ state: 'failed' })).length).toBe(0)
  })

  test('a job that is done is not kept at all if keepDoneMs is 0', async () => {
    const jobs = make([note], { keepDoneMs: 0 })
    await jobs.enqueue(note, 1)
    await jobs.drain()
    expect([ran, await jobs.list()]).toEqual([[1], []])
  })

  test('five nodes enqueue each slot once', async () => {
    const schedule = [{ cron: '* * * * * *', timeZone: 'Europe/Oslo', job: note, args: 'tick' }]
    const nodes = await Promise.all(Array.from({ length: 5 }, () => started([note], { schedule })))
    await expect.poll(() => ran.length).toBeGreaterThanOrEqual(3)
    await Promise.all(nodes.map((node) => node.stop()))
    const seconds = (await nodes[0].list()).map(({ runAt }) => Math.floor(runAt / 1000))
    expect(seconds).toEqual([...new Set(seconds)])
    expect(new Set(ran)).toEqual(new Set(['tick']))
  })

  test('a new schedule waits for its slot, and slots that passed during a deploy make one job', async () => {
    const schedule = [{ cron: '0 3 29 2 *', job: note }]
    const first = await started([note], { schedule })
    await first.stop()
    expect(await first.list()).toEqual([])
    await repo.query(sql`update kilonova_jobs_schedules set next_at = now() - interval '9 years'`)
    const [second, third] = await Promise.all([started([note], { schedule }), started([note], { schedule })])
    await second.drain()
    expect(await second.list()).toHaveLength(1)
    expect([...second.logs, ...third.logs]).toMatchObject([{ msg: expect.stringContaining('missed its slot') }])
  })

  test('a schedule that was taken out does not make up for that time when it is put back', async () => {
    const schedule = [{ cron: '0 3 29 2 *', job: note }]
    await (await started([note], { schedule })).stop()
    await repo.query(sql`update kilonova_jobs_schedules set next_at = now() - interval '2 h'`)
    const without = await started([note])
    await expect.poll(() => without.logs).toMatchObject([{ job: 'note', msg: expect.stringContaining('forgotten') }])
    expect(await (await started([note], { schedule })).list()).toEqual([])
  })

  test('in development a stop soon hands jobs back, whatever stopMs', async () => {
    const long = job('long', (_args, { signal }) => aborted(signal))
    const jobs = make([long], { stopMs: HOUR })
    await jobs.start({ environment: 'development' })
    const { id } = await reaches(jobs, await jobs.enqueue(long), 'running')
    await jobs.stop()
    expect((await jobs.get(id)).state).toBe('waiting')
  })

  test('drain runs the jobs that jobs enqueue, beside a worker or without one', async () => {
    const chain = job('chain', async (left) => ran.push(left) && left > 0 && jobs.enqueue(chain, left - 1))
    const jobs = make([chain])
    for (const step of [() => {}, () => jobs.start()]) {
      await step()
      await jobs.enqueue(chain, 3)
      await jobs.drain()
      expect(ran.splice(0)).toEqual([3, 2, 1, 0])
    }
  })

  test('in a sandbox, jobs run when drained and are gone afterwards', async () => {
    const jobs = make([note], { pollMs: 10 })
    for (const round of [1, 2]) {
      const end = await sandbox(repo)
      await jobs.start()
      const { id } = await jobs.enqueue(note, round)
      for (let turn = 0; turn < 20; turn++) expect((await jobs.get(id)).state).toBe('waiting')
      await jobs.drain()
      await end()
    }
    expect([ran, await jobs.list()]).toEqual([[1, 2], []])
  })

  test('tables of a newer format are refused, and tables that are gone are made again', async () => {
    const jobs = make([note])
    await jobs.enqueue(note, 1)
    await repo.query(sql`update kilonova_jobs_format set format = 2`)
    await expect(make([note]).start()).rejects.toThrow('newer Kilonova')
    await emptyDatabase(repo)
    await jobs.enqueue(note, 2)
    expect(await jobs.list()).toMatchObject([{ args: 2 }])
  })
})
