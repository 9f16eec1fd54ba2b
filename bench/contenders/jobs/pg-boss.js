import PgBoss from 'pg-boss'
import { times } from '../../lib/workload.js'
import { measure } from './harness.js'

const boss = new PgBoss({ connectionString: process.env.DATABASE_URL, supervise: false, schedule: false })
await boss.start()
await boss.createQueue('noop')

/** Its own workers pause half a second between batches, so in a hurry it is asked in a loop. */
function inLoops(run) {
  async function loop() {
    for (;;) {
      const batch = await boss.fetch('noop', { batchSize: 25_000, priority: false })
      if (batch.length === 0) return
      for (const { data } of batch) run(data)
      await boss.complete(
        'noop',
        batch.map(({ id }) => id),
      )
    }
  }
  const ended = Promise.all(times(2, loop))
  return () => ended
}

measure({
  table: 'pgboss.job',
  unfinished: "state < 'completed' and start_after < now() and data ->> 'n' <> '0'",
  enqueueAll: (list) => boss.insert(list.map((data) => ({ name: 'noop', data }))),
  enqueue: (args) => boss.send('noop', args),
  backlog: (count) => `insert into pgboss.job (name, data, start_after, policy)
    select 'noop', '{"n":0}', now() + '1 day', 'standard' from generate_series(1, ${count})`,
  async work(run, hurried) {
    if (hurried) return inLoops(run)
    await boss.work('noop', { pollingIntervalSeconds: 0.5, priority: false }, async ([{ data }]) => void run(data))
    return () => boss.offWork('noop')
  },
})
