import { sql } from '../../data/index.ts'
import type { RateLimitStore, SessionStore } from '../../index.ts'
import type { StoredSession } from '../../session/store.ts'
import type { Tables } from './tables.ts'

const SESSION = sql`data as values, expires_at as "expiresAt"`
const SWEEP_BATCH = 5000

export function sessionStore(tables: Tables, namespace: string): SessionStore {
  const living = (key: string) => sql`key = ${`${namespace}:${key}`} and expires_at > ${Date.now()}`
  return {
    load: async (key) =>
      (
        await tables.query<StoredSession>(sql`select ${SESSION} from kilonova_sessions where ${living(key)}`, 'alike')
      )[0],
    async create(key, { values, expiresAt }) {
      await tables.query(sql`insert into kilonova_sessions values (${`${namespace}:${key}`}, ${values}, ${expiresAt})`)
    },
    async update(key, { set, remove, expiresAt }) {
      await tables.query(
        sql`update kilonova_sessions set data = (data || ${set}::jsonb) - ${remove}::text[], expires_at = ${expiresAt} where ${living(key)}`,
      )
    },
    delete: async (key) =>
      (
        await tables.query<StoredSession>(sql`delete from kilonova_sessions where ${living(key)} returning ${SESSION}`)
      )[0],
    sweep: () => sweep(tables, sql`kilonova_sessions`, sql`expires_at <= ${Date.now()}`),
  }
}

/** In batches that skip locked rows, so that processes which sweep together neither wait nor deadlock. */
async function sweep(tables: Tables, table: unknown, expired: unknown): Promise<void> {
  const batch = sql`delete from ${table} where key in (select key from ${table} where ${expired} limit ${SWEEP_BATCH} for update skip locked) returning 1`
  while ((await tables.query(batch)).length === SWEEP_BATCH);
}

export const sweepCounters = (tables: Tables): Promise<void> =>
  sweep(tables, sql`kilonova_rate_limits`, sql`ends_at <= now()`)

export function rateLimitStore(tables: Tables, namespace: string): RateLimitStore {
  async function add(key: string, windowMs: number, hits: number) {
    const [counted] = await tables.query<{ count: number; resetMs: number }>(sql`
      insert into kilonova_rate_limits as counter values (${`${namespace}:${key}`}, ${hits}, now() + ${windowMs} * interval '1 millisecond')
      on conflict (key) do update set
        count = excluded.count + case when counter.ends_at > now() then counter.count else 0 end,
        ends_at = case when counter.ends_at > now() then counter.ends_at else excluded.ends_at end
      returning count, ceil(extract(epoch from ends_at - now()) * 1000)::bigint as "resetMs"`)
    return counted as NonNullable<typeof counted> // An upsert always returns its row.
  }
  return { add, hit: (key, windowMs) => add(key, windowMs, 1) }
}
