// Stored jobs as people see them: listed, counted, retried and cancelled.
import { checkOptions, oneOf, wholeNumber } from '../base/options.ts'
import { type Result, valueOrThrow } from '../base/result.ts'
import type { Depth } from '../contracts/job-observer.ts'
import { DatabaseError } from '../data/driver/driver.ts'
import { transaction } from '../data/repo/transaction.ts'
import { type Sql, sql } from '../data/sql/sql.ts'
import { readArgs } from './args.ts'
import type { Database, Query } from './database.ts'
import { announce } from './news.ts'
import { type Tables, UNFINISHED } from './tables.ts'

export const STATES = ['scheduled', 'waiting', 'running', 'done', 'failed', 'cancelled'] as const

export type JobState = (typeof STATES)[number]

export interface JobRecord {
  readonly id: number
  readonly name: string
  readonly queue: string
  /** A job that will be tried again is `scheduled`. One that is `failed` will not be. */
  readonly state: JobState
  readonly args: unknown
  readonly priority: number
  /** How many attempts have begun. */
  readonly attempt: number
  /** How many it may have. */
  readonly attempts: number
  readonly unique: string | null
  /** The latest 25, the oldest first. */
  readonly errors: readonly { attempt: number; at: Date; message: string; stack?: string }[]
  readonly enqueuedAt: Date
  readonly runAt: Date
  readonly finishedAt: Date | null
}

export interface JobFilter {
  state?: JobState | undefined
  queue?: string | undefined
  name?: string | undefined
  /** Only jobs with a lower id than this. */
  before?: number | undefined
  /** Default 100. */
  limit?: number | undefined
}

export type Refused = 'not_found' | 'wrong_state' | 'duplicate'

export const REFUSALS: Readonly<Record<Refused, string>> = {
  not_found: 'There is no such job.',
  wrong_state: "The job's state does not allow that.",
  duplicate: 'Another job has its unique key by now.',
}

const COLUMNS = sql`id, name, queue, state, args::text, priority, attempt, attempts, unique_key as "unique", errors,
  inserted_at as "enqueuedAt", run_at as "runAt", finished_at as "finishedAt"`

type Row = Omit<JobRecord, 'args' | 'errors'> & {
  args: string | null
  errors: JobRecord['errors'] | null
  sent?: unknown
}

async function read(query: Query, statement: (tables: Tables) => Sql): Promise<JobRecord[]> {
  return (await query<Row>(statement)).map(({ sent: _, ...row }) => ({
    ...row,
    args: readArgs(row.args),
    errors: (row.errors ?? []).map((error) => ({ ...error, at: new Date(error.at) })),
  }))
}

/** An id may come from a URL. One that no job could have finds none. */
const hasId = (id: number | string) => (/^\d{1,15}$/.test(String(id)) ? sql`id = ${id}` : sql`false`)

export async function getJob(query: Query, id: number | string): Promise<JobRecord | null> {
  return (await read(query, ({ jobs }) => sql`select ${COLUMNS} from ${jobs} where ${hasId(id)}`))[0] ?? null
}

export async function listJobs(query: Query, filter: JobFilter): Promise<JobRecord[]> {
  checkOptions('list()', filter, ['state', 'queue', 'name', 'before', 'limit'])
  const { state, queue, name, before, limit = 100 } = filter
  oneOf('state', state, STATES)
  const tests = [
    sql`true`,
    // Written out, so that the state's own index is used.
    state !== undefined && sql.unsafe(`state = '${state}'`),
    queue !== undefined && sql`queue = ${queue}`,
    name !== undefined && sql`name = ${name}`,
    before !== undefined && sql`id < ${wholeNumber('before', before)}`,
  ].filter(Boolean)
  return read(
    query,
    ({ jobs }) =>
      sql`select ${COLUMNS} from ${jobs} where ${sql.join(tests, sql` and `)} order by id desc limit ${wholeNumber('limit', limit)}`,
  )
}

/** For each of these queues, and any other that has such jobs, how many are unfinished or failed. */
export async function depthsOf(query: Query, queues: Iterable<string>): Promise<Depth[]> {
  const states = ['scheduled', 'waiting', 'running', 'failed']
  const isCounted = sql.unsafe(states.map((state) => `state = '${state}'`).join(' or '))
  const found = await query<Depth>(
    ({ jobs }) => sql`select queue, state, count(*) from ${jobs} where ${isCounted} group by 1, 2`,
  )
  return [...new Set([...queues, ...found.map(({ queue }) => queue)])]
    .sort()
    .flatMap((queue) =>
      states.map(
        (state) => found.find((each) => each.queue === queue && each.state === state) ?? { queue, state, count: 0 },
      ),
    )
}

async function alter(
  query: Query,
  id: number | string,
  from: Sql,
  changes: Sql,
  news: Sql,
): Promise<Result<JobRecord, Refused>> {
  const [value] = await read(
    query,
    ({ jobs }) =>
      sql`update ${jobs} set ${changes} where ${hasId(id)} and ${from} returning ${COLUMNS}, ${news} as sent`,
  )
  return value ? { ok: true, value } : { ok: false, error: (await getJob(query, id)) ? 'wrong_state' : 'not_found' }
}

export function cancelJob(query: Query, id: number | string): Promise<Result<JobRecord, Refused>> {
  const changes = sql`state = 'cancelled', finished_at = statement_timestamp(), lease = null, lease_until = null`
  return alter(query, id, sql`(${UNFINISHED} or state = 'failed')`, changes, announce('cancelled'))
}

export async function retryJob({ query, gateway }: Database, id: number | string): Promise<Result<JobRecord, Refused>> {
  const changes = sql`state = 'waiting', run_at = least(run_at, statement_timestamp()), finished_at = null,
    attempts = greatest(attempts, attempt + 1)`
  const from = sql`state in ('scheduled', 'waiting', 'failed', 'cancelled')`
  try {
    // A savepoint, so that a twin's key does not fail the caller's transaction.
    const result = await transaction(gateway, () => alter(query, id, from, changes, announce(sql`'due ' || queue`)))
    return valueOrThrow(result)
  } catch (error) {
    if (error instanceof DatabaseError && error.sqlState === '23505') return { ok: false, error: 'duplicate' }
    throw error
  }
}
