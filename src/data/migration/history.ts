// The table that records which migrations have run.
import { KilonovaError } from '../../base/error.ts'
import type { Repo } from '../repo/repo.ts'
import { quote, type Sql, sql } from '../sql/sql.ts'

const RECORD_FORMAT = 1

export interface Entry {
  readonly version: string
  readonly name: string
}

const tableIn = (schema: string) => sql.identifier(schema, 'kilonova_migrations')

/** Last applied first. */
async function readEntries(repo: Repo, table: Sql): Promise<Entry[]> {
  const records = await repo.query<Entry & { format: number }>(
    sql`select version, name, format from ${table} order by position desc`,
  )
  if (records.every(({ format }) => format === RECORD_FORMAT)) return records
  throw new KilonovaError('KN_MIGRATION', 'The table kilonova_migrations has a format that needs a newer Kilonova.')
}

export interface History {
  /** What had been applied when it was found, last first. */
  readonly entries: readonly Entry[]
  /** Throws if a migration that ran now would be recorded apart from the tables that it makes. */
  checkWritable(): void
  /** For use under the migrators' lock. It makes the table if need be. */
  has(version: string): Promise<boolean>
  add(entry: Entry): Promise<unknown>
  remove(entry: Entry): Promise<unknown>
}

function historyIn(repo: Repo, schema: string, entries: Entry[], refusal?: string): History {
  const table = tableIn(schema)
  return {
    entries,
    checkWritable() {
      if (refusal) throw new KilonovaError('KN_MIGRATION', refusal)
    },
    async has(version) {
      await repo.query(sql`create table if not exists ${table} (
        version text primary key,
        name text not null,
        format integer not null,
        position bigint generated always as identity,
        applied_at timestamptz not null default now())`)
      return (await readEntries(repo, table)).some((entry) => entry.version === version)
    },
    add: ({ version, name }) =>
      repo.query(sql`insert into ${table} (version, name, format) values (${version}, ${name}, ${RECORD_FORMAT})`),
    remove: ({ version }) => repo.query(sql`delete from ${table} where version = ${version}`),
  }
}

const elsewhere = (holder: string, first: string) =>
  `These migrations are recorded in the schema ${quote(holder)}, but ${quote(first)} comes before it on the search path and would get their tables. Put ${quote(holder)} first, or move the table kilonova_migrations. To run them all anew in ${quote(first)}: create table ${quote(first)}.kilonova_migrations (like ${quote(holder)}.kilonova_migrations including all).`

/** It belongs in the first schema of the search path. One in a later schema counts if it knows any of these files. */
export async function findHistory(repo: Repo, files: readonly Entry[]): Promise<History> {
  const path = await repo.query<{ schema: string; holds: boolean }>(sql`
    select schema, exists (select from pg_tables where tablename = 'kilonova_migrations' and schemaname = schema) as holds
    from unnest(current_schemas(false)) with ordinality as path (schema, place) order by place`)
  const first = path[0]?.schema
  if (first === undefined) {
    const [setting] = await repo.query(sql`show search_path`)
    return historyIn(repo, '', [], `No schema on the search path (${setting?.search_path}) exists. Create it first.`)
  }
  for (const { schema } of path.filter(({ holds }) => holds)) {
    const entries = await readEntries(repo, tableIn(schema))
    if (schema === first) return historyIn(repo, schema, entries)
    if (entries.some((entry) => files.some(({ version }) => version === entry.version)))
      return historyIn(repo, schema, entries, elsewhere(schema, first))
  }
  return historyIn(repo, first, [])
}
