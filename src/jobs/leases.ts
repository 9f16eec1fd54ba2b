// A worker's statements. Each stands alone, so no transaction is open while a job runs, and all times are the database's.
import { randomInt } from 'node:crypto'
import { Secret } from '../base/secrets/secret.ts'
import type { ObservedRun } from '../contracts/job-observer.ts'
import { type Sql, sql } from '../data/sql/sql.ts'
import type { Query } from './database.ts'
import { fromNow } from './enqueue.ts'
import { graceMs, storedMs } from './lapses.ts'
import { announce } from './news.ts'
import type { Tables } from './tables.ts'

export interface Claim extends ObservedRun {
  readonly args: string | null
  readonly attempts: number
  /** Only the holder of this may end the attempt. */
  readonly lease: number
}

/** How an attempt ended, if not with success. A job that is handed back is `waiting`, and the attempt does not count. */
export interface Setback {
  readonly state: 'scheduled' | 'failed' | 'waiting'
  readonly delayMs?: number | undefined
  readonly error?: { readonly message: string; readonly stack?: string | undefined }
  /** What the next attempt gets in place of the stored arguments. */
  readonly args?: string | null | undefined
}

/** The most rows that one statement of upkeep takes. */
export const BATCH = 5000

const heldBy = (claims: readonly Claim[]) =>
  sql`${claims.map(({ id }) => id)}::bigint[], ${claims.map(({ lease }) => lease)}::bigint[]`

const IS_HELD = sql`job.id = held.id and job.lease = held.lease`
const RELEASE = sql`lease = null, lease_until = null`

/** The job's errors with one more, and at most 25. */
const withError = (error: Sql) =>
  sql`(case when jsonb_array_length(errors) >= 25 then errors - 0 else coalesce(errors, '[]') end)
    || (${error} || jsonb_build_object('attempt', attempt, 'at', statement_timestamp()))`

/** Takes the most urgent jobs of a queue. Those of other names wait for a process that knows them. */
export async function claim(
  query: Query,
  queue: string,
  names: readonly string[],
  limit: number,
  leaseMs: number,
): Promise<Claim[]> {
  const lease = randomInt(2 ** 47)
  const rows = await query<Claim & { queue: string; lease: number }>(
    ({ jobs }) => sql`with claimed as (
      update ${jobs} set state = 'running', attempt = attempt + 1, lease = ${lease}, lease_until = ${fromNow(storedMs(leaseMs))}
      where id = any(array(
        select id from ${jobs} where state = 'waiting' and queue = ${queue} and name = any(${names}::text[])
        order by priority, run_at, id limit ${limit} for update skip locked))
      returning id, name, args, attempt, attempts, origin, priority, run_at
    ) select id, name, args::text, attempt, attempts, origin,
        date_part('epoch', statement_timestamp() - greatest(run_at, '0001-01-01Z')) * 1000 as "waitedMs"
      from claimed order by priority, run_at, id`,
  )
  for (const row of rows) {
    row.queue = queue
    row.lease = lease
  }
  return rows
}

/** Extends leases, and gives those that are still held. A row that another transaction has locked cannot be taken either. */
export function renew(query: Query, claims: readonly Claim[], leaseMs: number): Promise<Pick<Claim, 'id' | 'lease'>[]> {
  return query(({ jobs }) => {
    const ours = sql`from ${jobs} as job join unnest(${heldBy(claims)}) as held (id, lease) on ${IS_HELD}`
    return sql`with renewed as (
      update ${jobs} set lease_until = ${fromNow(storedMs(leaseMs))} where id = any(array(select job.id ${ours} for no key update of job skip locked))
    ) select job.id, job.lease ${ours}`
  })
}

/** Gives how many were recorded: the others' leases were gone. */
export async function succeed(query: Query, claims: readonly Claim[], isKept: boolean): Promise<number> {
  const held = sql`unnest(${heldBy(claims)}) as held (id, lease) where ${IS_HELD}`
  const change = ({ jobs }: Tables) =>
    isKept
      ? sql`update ${jobs} as job set state = 'done', finished_at = statement_timestamp(), ${RELEASE} from ${held}`
      : sql`delete from ${jobs} as job using ${held}`
  const [row] = await query<{ count: number }>(
    (tables) => sql`with ended as (${change(tables)} returning 1) select count(*) from ended`,
  )
  return row?.count ?? 0
}

/** As `succeed`. */
export async function setBack(query: Query, ended: readonly (readonly [Claim, Setback])[]): Promise<number> {
  const column = <T>(pick: (setback: Setback) => T) => new Secret(ended.map(([, setback]) => pick(setback) ?? null))
  const rows = await query(
    ({ jobs }) => sql`update ${jobs} as job set state = held.state, ${RELEASE},
      attempt = attempt - (held.state = 'waiting')::integer,
      run_at = coalesce(${fromNow(sql`held.delay`)}, run_at),
      finished_at = case when held.state = 'failed' then statement_timestamp() end,
      args = coalesce(held.args, job.args),
      errors = coalesce(${withError(sql`held.error`)}, errors)
    from unnest(${heldBy(ended.map(([each]) => each))}, ${column(({ state }) => state)}::text[], ${column(({ delayMs }) => delayMs)}::float8[],
      ${column(({ error }) => error && JSON.stringify(error))}::jsonb[], ${column(({ args }) => args)}::json[]
    ) as held (id, lease, state, delay, error, args)
    where ${IS_HELD} returning case when held.state = 'waiting' then ${announce(sql`'due ' || queue`)} end`,
  )
  return rows.length
}

export interface Advance {
  readonly now: Date
  /** When the next scheduled job is due. */
  readonly next: Date | null
  readonly due: number
  readonly lapsed: number
  /** Jobs whose stored lease has run out, and that were not taken. */
  readonly silent: readonly number[]
}

const LAPSED = JSON.stringify({
  message: 'Its lease lapsed: the process that ran it died, froze or lost the database.',
})

/**
 * Lets scheduled jobs wait once they are due, and takes jobs from workers that have gone silent. `own` are known to be
 * alive. If `ripe` is given, no others are taken.
 */
export async function advance(
  query: Query,
  leaseMs: number,
  own: readonly number[],
  ripe?: readonly number[],
): Promise<Advance> {
  const some = (jobs: Sql, test: Sql, order: Sql) =>
    sql`array(select id from ${jobs} where ${test} order by ${order} limit ${BATCH} for no key update skip locked)`
  const isSilent = sql`state = 'running' and lease_until < statement_timestamp() and id <> all(${own}::bigint[])`
  const isLapsed = sql`lease_until < ${fromNow(-graceMs(leaseMs))} ${ripe ? sql`and id = any(${ripe}::bigint[])` : sql``}`
  const [row] = await query<Advance>(
    ({ jobs }) => sql`with due as (
      update ${jobs} set state = 'waiting'
      where id = any(${some(jobs, sql`state = 'scheduled' and run_at <= statement_timestamp()`, sql`run_at`)}) returning queue
    ), lapsed as (
      update ${jobs} set state = case when attempt < attempts then 'waiting' else 'failed' end, ${RELEASE},
        finished_at = case when attempt >= attempts then statement_timestamp() end, errors = ${withError(sql`${LAPSED}::jsonb`)}
      where id = any(${some(jobs, sql`${isSilent} and ${isLapsed}`, sql`lease_until`)})
      returning queue
    ) select statement_timestamp() as now,
      (select min(run_at) from ${jobs} where state = 'scheduled' and run_at > statement_timestamp() and run_at < ${fromNow(2 ** 31)}) as next,
      (select count(*) from due) as due, (select count(*) from lapsed) as lapsed,
      ${some(jobs, sql`${isSilent} and not (${isLapsed})`, sql`lease_until`)} as silent,
      (select count(${announce(sql`'due ' || queue`)}) from (table due union table lapsed) as queues) as sent`,
  )
  return row as Advance
}
