import { Logger, makeWorkerUtils, run } from 'graphile-worker'
import { measure } from './harness.js'

const shared = { connectionString: process.env.DATABASE_URL, logger: new Logger(() => () => {}), noHandleSignals: true }
const BATCHING = { localQueue: { size: 5000 }, completeJobBatchDelay: 0, failJobBatchDelay: 0 }

const producer = await makeWorkerUtils(shared)
await producer.migrate()

measure({
  table: 'graphile_worker._private_jobs',
  unfinished: 'run_at < now()',
  enqueueAll: (list) => producer.addJobs(list.map((payload) => ({ identifier: 'noop', payload }))),
  enqueue: (args) => producer.addJob('noop', args),
  backlog: (count) => `insert into graphile_worker._private_jobs (task_id, payload, run_at)
    select (select id from graphile_worker._private_tasks), '{"n":0}', now() + '1 day' from generate_series(1, ${count})`,
  async work(given) {
    const preset = { worker: { ...BATCHING, concurrentJobs: 100, maxPoolSize: 25 } }
    const runner = await run({ ...shared, preset, crontab: '', taskList: { noop: async (args) => void given(args) } })
    return () => runner.stop()
  },
})
