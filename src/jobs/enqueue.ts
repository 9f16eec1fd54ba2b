import { KilonovaError, kindOf } from '../base/error.ts'
import { checkOptions, wholeNumber } from '../base/options.ts'
import { Secret } from '../base/secrets/secret.ts'
import { type Sql, sql } from '../data/sql/sql.ts'
import { writeAllArgs } from './args.ts'
import type { Query } from './database.ts'
import { type Definition, integer } from './job.ts'
import { announce, type News } from './news.ts'
import { type Tables, UNFINISHED } from './tables.ts'

export interface EnqueueOptions<Args = never> {
  /** Not before this time. */
  runAt?: Date | undefined
  /** Not before this long from now, by the database's clock. */
  delayMs?: number | undefined
  /** Lower numbers go first. Default: the job's own. */
  priority?: number | undefined
  /** Adds nothing while a job of this name and key is scheduled, waiting or running. */
  unique?: string | ((args: Args) => string | undefined) | undefined
}

export interface Enqueued {
  readonly id: number
  /** Whether a job with the same `unique` key was there already. `id` is then that one's. */
  readonly duplicate: boolean
}

interface Batch {
  readonly definition: Definition
  readonly runAt: Sql
  readonly priority: number
  readonly origin: string | null
  readonly news: News
}

interface Stored {
  readonly id: number
  readonly key: string | null
}

export const fromNow = (ms: number | Sql): Sql =>
  sql`(statement_timestamp() + ${ms}::float8 * interval '1 millisecond')`

function timeOf({ runAt, delayMs }: EnqueueOptions): Sql {
  if (runAt === undefined) return fromNow(wholeNumber('delayMs', delayMs ?? 0, 0))
  if (runAt instanceof Date && !Number.isNaN(runAt.getTime()) && delayMs === undefined)
    return sql`${runAt}::timestamptz`
  throw new KilonovaError('KN_BAD_OPTION', 'runAt is a valid Date, and does not go with delayMs.')
}

function keyOf({ unique }: EnqueueOptions, args: unknown): string | null {
  const key = typeof unique === 'function' ? unique(args as never) : unique
  if (key === undefined) return null
  if (typeof key === 'string' && /^[^\0\p{Cs}]+$/u.test(key) && Buffer.byteLength(key) <= 1000) return key
  throw new KilonovaError(
    'KN_BAD_OPTION',
    `unique must be well-formed text of 1 to 1,000 bytes, such as "digest:7", and is ${kindOf(key)} that is not.`,
  )
}

/** Ids follow the order of the list. Rows go in by the order of their keys, so that two lists cannot deadlock. */
function insert(
  { jobs, sequence }: Tables,
  batch: Batch,
  texts: readonly (string | null)[],
  keys: readonly (string | null)[],
): Sql {
  const { definition, runAt, priority, origin, news } = batch
  const hasKeys = keys.some((key) => key !== null)
  return sql`with given as materialized (
      select nextval(${sequence}::regclass) as id, args, key
      from unnest(${new Secret(texts)}::json[], ${hasKeys ? keys : []}::text[]) as given (args, key)
    ), added as (
      insert into ${jobs} (id, name, queue, attempts, priority, origin, run_at, state, args, unique_key)
      select id, ${definition.name}, ${definition.queue}, ${definition.attempts}::integer, ${priority}::integer, ${origin}, ${runAt},
        case when ${runAt} > statement_timestamp() then 'scheduled' else 'waiting' end, args, key
      from given ${hasKeys ? sql`order by key, id on conflict (name, unique_key) where unique_key is not null and ${UNFINISHED} do nothing` : sql``}
      returning id, unique_key as key
    ) select id, key, (select ${announce(news)}) as sent from added order by id`
}

/** A twin that has yet to start is held until the transaction ends, so that it sees what that has written. */
function twins({ jobs }: Tables, { definition, news }: Batch, keys: readonly (string | null)[]): Sql {
  const isTwin = sql`name = ${definition.name} and unique_key = any(${keys}::text[])`
  return sql`with held as (select from ${jobs} where ${isTwin} and state in ('scheduled', 'waiting') for key share)
    select id, unique_key as key, (select count(*) from held), (select ${announce(news)}) as sent
    from ${jobs} where ${isTwin} and ${UNFINISHED}`
}

async function store(
  query: Query,
  batch: Batch,
  texts: readonly (string | null)[],
  keys: readonly (string | null)[],
): Promise<Enqueued[]> {
  const added = await query<Stored>((tables) => insert(tables, batch, texts, keys))
  if (added.length === texts.length) return added.map(({ id }) => ({ id, duplicate: false }))

  const ids = new Map(added.map(({ key, id }) => [key, id]))
  const fresh = new Set(ids.keys())
  const missing = () => [...keys.keys()].filter((place) => !ids.has(keys[place] ?? null))
  const pick = <T>(list: readonly T[], places: number[]) => places.map((place) => list[place] as T)
  // A twin may finish between the two statements.
  for (let places = missing(); places.length > 0; places = missing()) {
    for (const { key, id } of await query<Stored>((tables) => twins(tables, batch, pick(keys, places))))
      ids.set(key, id)
    const left = missing()
    if (left.length === 0) break
    for (const { key, id } of await query<Stored>((tables) =>
      insert(tables, batch, pick(texts, left), pick(keys, left)),
    )) {
      ids.set(key, id)
      fresh.add(key)
    }
  }
  const unkeyed = added.filter(({ key }) => key === null).values()
  return keys.map((key) =>
    key === null
      ? { id: (unkeyed.next().value as Stored).id, duplicate: false }
      : { id: ids.get(key) as number, duplicate: !fresh.delete(key) },
  )
}

/** Stores a job for each item, and says what workers should hear of it. */
export async function enqueue(
  query: Query,
  definition: Definition,
  list: readonly unknown[],
  options: EnqueueOptions,
  origin: string | undefined,
): Promise<{ enqueued: Enqueued[]; news: News }> {
  checkOptions('enqueue()', options, ['runAt', 'delayMs', 'priority', 'unique'])
  if (!Array.isArray(list)) throw new KilonovaError('KN_BAD_VALUE', 'enqueueAll() takes a list of arguments.')
  const batch: Batch = {
    definition,
    runAt: timeOf(options),
    priority: integer('priority', options.priority ?? definition.priority),
    origin: origin ?? null,
    news: options.delayMs || Number(options.runAt) > Date.now() ? 'soon' : `due ${definition.queue}`,
  }
  const keys = Array.from(list, (args) => keyOf(options, args))
  const texts = await writeAllArgs(definition, list)
  return { enqueued: texts.length === 0 ? [] : await store(query, batch, texts, keys), news: batch.news }
}
