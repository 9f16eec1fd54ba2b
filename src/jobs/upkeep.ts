// What keeps the tables small, and says when jobs wait in vain.
import { type Sql, sql } from '../data/sql/sql.ts'
import { fromNow } from './enqueue.ts'
import { BATCH } from './leases.ts'
import type { Host } from './runs.ts'

/** Deletes a batch of finished jobs that have been kept long enough. Gives how many. */
export async function prune({ query, settings }: Host): Promise<number> {
  const [row] = await query<{ count: number }>(({ jobs }) => {
    const old = (state: Sql, ms: number) =>
      sql`array(select id from ${jobs} where ${state} and finished_at < ${fromNow(-ms)} order by finished_at limit ${BATCH} for update skip locked)`
    return sql`with gone as (
      delete from ${jobs}
      where id = any(${old(sql`state in ('done', 'cancelled')`, settings.keepDoneMs)} || ${old(sql`state = 'failed'`, settings.keepFailedMs)})
      returning 1
    ) select count(*) from gone`
  })
  return row?.count ?? 0
}

/** The embedded database has no autovacuum. */
export async function vacuum({ query }: Host): Promise<void> {
  await query(({ jobs, schedules }) => sql`vacuum (analyze) ${jobs}, ${schedules}`)
}

/** Names the jobs at the head of each queue that this process does not know, or whose queue it does not. */
export async function warnOfStrangers({ query, settings, log }: Host, warned: Set<string>): Promise<void> {
  const heads = await query<{ queue: string; name: string }>(
    ({ jobs }) => sql`with recursive queues as (
      select min(queue) as queue from ${jobs} where state = 'waiting'
      union all select (select min(queue) from ${jobs} where state = 'waiting' and queue > queues.queue) from queues where queue is not null
    ) select distinct queue, name from queues, lateral (
      select name from ${jobs} where state = 'waiting' and queue = queues.queue order by priority, run_at, id limit 100
    ) as head`,
  )
  for (const { queue, name } of heads) {
    const key = JSON.stringify([queue, name])
    if (warned.has(key) || (settings.definitions.has(name) && settings.queues.has(queue))) continue
    warned.add(key)
    log.warn(
      { job: name, queue },
      'Jobs are waiting for a process that knows their name and queue, and this one does not',
    )
  }
}
