// Looks through the whole database for values of an older key, so that nobody drops a key on the word of the schemas alone.
import { valueOrThrow } from '../../base/result.ts'
import { DatabaseError } from '../driver/driver.ts'
import { readRelations } from '../migration/catalog.ts'
import { gatewayOf, type Repo } from '../repo/repo.ts'
import { quoteTable } from '../schema/names.ts'
import { quote, raw, sql } from '../sql/sql.ts'

export interface Failure {
  readonly reason: string
  /** How many values, if that is known. */
  readonly count?: number
  /** The key of one such row. */
  readonly first?: string
}

export interface Rotation {
  /** `table.field`. */
  readonly field: string
  readonly changed: number
  /** The values that were left as they are, by the reason. */
  readonly failed: readonly Failure[]
}

/** Runs `work` in a transaction in which a policy that hides rows is an error, so that none is missed. */
export async function seeingAll<T>(repo: Repo, work: () => Promise<T>): Promise<T> {
  const whole = async () => {
    await repo.query(sql`set local row_security = off`)
    return { ok: true, value: await work() } as const
  }
  const result = await repo.transaction(whole, { isolation: 'read committed', retries: 10 })
  return valueOrThrow(result)
}

/** For a table that the user may not see or change in full. Any other error is thrown on. */
export function forbidden(field: string, error: unknown): Rotation {
  if (!(error instanceof DatabaseError && error.sqlState === '42501')) throw error
  const reason =
    "A privilege or a policy keeps this user from its rows. Run this as the table's owner, or with BYPASSRLS."
  return { field, changed: 0, failed: [{ reason }] }
}

const UNKNOWN =
  'No schema has it as an encrypted field of a table. Export one beside the app; or if these are copies, refresh or rewrite them.'

/** `done` are the columns that have been reported on, by their table's id and their name. Tables that the user cannot read are not the app's. */
export async function findLeftovers(repo: Repo, done: ReadonlySet<string>): Promise<Rotation[]> {
  const older = gatewayOf(repo).cipher.olderHeaders
  if (older.length === 0) return []
  const pattern = older.join('|').replaceAll('.', '[.]')
  const candidates = await repo.query<{ id: number; columns: string[] }>(sql`
    select attrelid as id, array_agg(attname order by attnum) as columns from pg_attribute join pg_class c on c.oid = attrelid
    where relkind in ('r', 'p', 'm') and relispopulated and not relispartition and not attisdropped and attnum > 0
      and atttypid in (select oid from pg_type where typcategory in ('S', 'A', 'C', 'U') and typbasetype <> 'bytea'::regtype and typname not in ('bytea', 'uuid'))
      and has_schema_privilege(relnamespace, 'usage') and has_table_privilege(c.oid, 'select') group by 1`)
  const found: Rotation[] = []
  for (const [table, { id }] of await readRelations(repo)) {
    const columns =
      candidates.find((each) => each.id === id)?.columns.filter((name) => !done.has(`${id}.${name}`)) ?? []
    if (columns.length === 0) continue
    const counts = columns.map(
      (name) => sql`count(*) filter (where ${raw(quote(name))}::text collate "C" ~ ${pattern})`,
    )
    try {
      const [row] = await seeingAll(repo, () =>
        repo.query<{ counts: number[] }>(
          sql`select array[${sql.join(counts)}] as counts from ${raw(quoteTable(table))}`,
        ),
      )
      for (const [index, count] of row?.counts.entries() ?? [])
        if (count > 0)
          found.push({ field: `${table}.${columns[index]}`, changed: 0, failed: [{ reason: UNKNOWN, count }] })
    } catch (error) {
      found.push(forbidden(table, error))
    }
  }
  return found
}
