// What a pulled database has that would give wrong answers, and no error.

import { DatabaseError } from '../../data/driver/driver.ts'
import { IS_USERS } from '../../data/migration/catalog.ts'
import type { Repo } from '../../data/repo/repo.ts'
import { quoteTable } from '../../data/schema/names.ts'
import { raw, sql } from '../../data/sql/sql.ts'
import type { Model } from './model.ts'

function zonelessIn(models: readonly Model[]): string[] {
  const columns = models.flatMap(({ table, columns, isView }) =>
    columns.flatMap(({ name, type, base = type }) =>
      !isView && /^timestamp.* without|^tsrange/.test(base) ? `${table}.${name}` : [],
    ),
  )
  if (columns.length === 0) return []
  return [
    `${columns[0]}${columns.length > 1 ? ` and ${columns.length - 1} more have` : ' has'} no time zone. Such a column is read and written as UTC. If other programs keep local time in it, first make it a timestamptz.`,
  ]
}

/** This session's own setting hides the server's, so the zone of the server's log stands in for that. */
async function otherZone(repo: Repo): Promise<string[]> {
  const zones = await repo.query<{ zone: string }>(sql`
    select zone from coalesce((
      select substr(setting, 10) from pg_db_role_setting, unnest(setconfig) as setting
      where setting ilike 'timezone=%' and setdatabase in (0, (select oid from pg_database where datname = current_database()))
        and setrole in (0, (select oid from pg_roles where rolname = session_user)) order by setrole desc, setdatabase desc limit 1), current_setting('log_timezone')) as zone
    where exists (select from generate_series(now(), now() + '1 year', '3 months') as moment where moment at time zone zone <> moment::timestamp)`)
  return zones.map(
    ({ zone }) =>
      `Other programs seem to use this database in the zone ${zone}, and Kilonova does not. If defaults, views or functions count on local days, add ?TimeZone=${zone} to the URL.`,
  )
}

const SAMPLE_ROWS = 10_000

/** An array field's type says that it is a flat list without nulls, which no column promises. */
async function oddArrays(repo: Repo, models: readonly Model[]): Promise<string[]> {
  const found: string[] = []
  for (const { table, columns, isView } of models) {
    for (const { name } of columns.filter(({ type, base = type }) => !isView && base.endsWith('[]'))) {
      const sample = sql`select ${sql.identifier(name)} as list from ${raw(quoteTable(table))} limit ${SAMPLE_ROWS}`
      const odd = sql`select from (${sample}) as sample
        where array_ndims(list) > 1 or cardinality(list) > (select count(item) from (select unnest(list) as item) as items) limit 1`
      // The user need not be able to read the rows.
      const result = await repo
        .transaction(() => repo.query(odd))
        .catch((error) => {
          if (!(error instanceof DatabaseError)) throw error
        })
      if (result?.ok && result.value.length > 0) found.push(`${table}.${name}`)
    }
  }
  return found.map(
    (path) => `${path} has nulls or lists among its items. They are read as they are, though its type says otherwise.`,
  )
}

export async function cautionsFor(
  repo: Repo,
  models: readonly Model[],
  redacted: readonly string[],
): Promise<string[]> {
  const offPath = await repo.query<{ name: string }>(sql`
    select quote_ident(nspname) as name from pg_extension join pg_namespace n on n.oid = extnamespace
    where extname = 'citext' and nspname <> all(current_schemas(true))`)
  const invalid = await repo.query<{ name: string }>(sql`
    select indexrelid::regclass::text as name from pg_index join pg_class c on c.oid = indexrelid join pg_namespace n on n.oid = relnamespace
    where not indisvalid and relkind = 'i' and ${IS_USERS} order by 1`)
  const parents = await repo.query<{ name: string }>(sql`
    select distinct inhparent::regclass::text as name from pg_inherits
      join pg_class on oid = inhparent join pg_index on indrelid = inhparent
    where relkind = 'r' and indisprimary order by 1`)
  return [
    ...zonelessIn(models),
    ...(await otherZone(repo)),
    ...(redacted.length > 0
      ? [
          `These are .redacted(), by their names, so JSON and { ...row } leave them out, and an upsert of such a copy resets them: ${redacted.join(', ')}`,
        ]
      : []),
    ...(await oddArrays(repo, models)),
    ...offPath.map(
      ({ name }) =>
        `citext is in the schema ${name}, which is not on the search path, so PostgreSQL compares its values by case. Add it, with: alter database … set search_path`,
    ),
    ...parents.map(
      ({ name }) =>
        `Tables that inherit from ${name} may repeat its primary key. Where one does, a write to ${name} that goes by the key reaches both rows.`,
    ),
    ...invalid.map(
      ({ name }) => `The index ${name} is invalid, and is left out. Drop it, or reindex it and pull again.`,
    ),
  ]
}
