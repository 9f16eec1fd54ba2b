import { createRepo } from 'kilonova/data'
import { createJobs, job } from 'kilonova/jobs'
import { variant } from '../../lib/workload.js'
import { measure } from './harness.js'

const TUNED = { queues: { default: 5000 }, keepDoneMs: 0 }

let run
const noop = job('noop', async (args) => void run(args))
const repo = createRepo({ url: process.env.DATABASE_URL })
const producer = createJobs({ repo, jobs: [noop] })
await producer.list()

measure({
  table: 'kilonova_jobs',
  unfinished: "state in ('waiting', 'running')",
  enqueueAll: (list) => producer.enqueueAll(noop, list),
  enqueue: (args) => producer.enqueue(noop, args),
  backlog: (count) => `insert into kilonova_jobs (name, queue, state, priority, attempts, run_at, args)
    select 'noop', 'default', 'scheduled', 0, 10, now() + '1 day', '{"n":0}' from generate_series(1, ${count})`,
  async work(given) {
    run = given
    const jobs = createJobs({ repo, jobs: [noop], ...(variant !== 'defaults' && TUNED) })
    await jobs.start()
    return () => jobs.stop()
  },
})
