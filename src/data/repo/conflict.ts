import { KilonovaError } from '../../base/error.ts'
import { checkOptions } from '../../base/options.ts'
import { DatabaseError } from '../driver/driver.ts'
import { columnOf, type Schema } from '../schema/schema.ts'
import { inline, quote, raw, type Sql, sql } from '../sql/sql.ts'
import type { CallOptions, Session } from './session.ts'

type Target<Name> = Name | readonly Name[] | { readonly constraint: string }

export interface SkipOnConflict<Name extends string = string> {
  /** Fields with a unique index, or a named constraint. Without it, any conflict is skipped. */
  target?: Target<Name>
  action: 'nothing'
}

export interface ReplaceOnConflict<Name extends string = string> {
  target: Target<Name>
  /** `replaceAll` keeps the primary key and `inserted_at`, and skips generated columns. Either way, `updated_at` moves. */
  action: 'replaceAll' | { readonly replace: readonly Name[] }
}

export type OnConflict<Name extends string = string> = SkipOnConflict<Name> | ReplaceOnConflict<Name>

function targetSql(schema: Schema, target: Target<string> | undefined): string {
  if (target === undefined) return ''
  if (typeof target === 'object' && 'constraint' in target) return ` on constraint ${quote(target.constraint)}`
  const names = typeof target === 'string' ? [target] : target
  for (const name of names) columnOf(schema, name)
  // PostgreSQL uses a partial index only when the statement repeats its condition.
  const partial = schema.options.indexes?.find(
    ({ on, unique, where }) =>
      unique && where && on.length === names.length && names.every((name) => on.includes(name)),
  )
  return ` (${names.map(quote).join(', ')})${partial?.where ? ` where ${inline(partial.where)}` : ''}`
}

function conflictSql(schema: Schema, conflict: OnConflict, unwritable: readonly string[]): Sql {
  checkOptions('onConflict', conflict, ['target', 'action'])
  const { target, action } = conflict
  const start = ` on conflict${targetSql(schema, target)}`
  if (action === 'nothing') return raw(`${start} do nothing`)
  if (target === undefined || (action !== 'replaceAll' && !Array.isArray(action?.replace))) {
    throw new KilonovaError(
      'KN_BAD_OPTION',
      "onConflict needs action: 'nothing', or a target with action: 'replaceAll' or { replace: [fields] }.",
    )
  }
  const listed = action === 'replaceAll' ? undefined : action.replace.filter((name) => columnOf(schema, name))
  const replaced = [...schema.columns]
    .filter(([name, spec]) =>
      listed
        ? listed.includes(name) || spec.stamp === 'update'
        : !spec.primaryKey && spec.stamp !== 'insert' && !unwritable.includes(name),
    )
    .map(([name]) => quote(name))
  if (replaced.length === 0)
    throw new KilonovaError('KN_BAD_OPTION', `There is nothing to replace in ${schema.label}. Use action: 'nothing'.`)
  return raw(`${start} do update set ${replaced.map((name) => `${name} = excluded.${name}`).join(', ')}`)
}

/** The tables that have no column which only the database may write. The others are asked about each time. */
const ordinaryTables = new WeakMap<Session, Set<string>>()

/** After a migration has added such a column. */
export function forgetColumnsAfter(error: unknown, session: Session, schema: Schema): void {
  if (error instanceof DatabaseError && error.sqlState === '428C9') ordinaryTables.get(session)?.delete(schema.table)
}

async function unwritableColumns(session: Session, { table, primaryKey }: Schema, options: CallOptions) {
  const { rows } = await session.run(
    sql`select attname as name, attgenerated <> '' as generated from pg_attribute
      where attrelid = to_regclass(${quote(table)}) and not attisdropped and (attgenerated <> '' or attidentity = 'a')`,
    options,
  )
  const columns = rows.map(({ name, generated }) => ({ name: String(name), generated }))
  if (columns.every(({ name, generated }) => !generated && primaryKey.includes(name)))
    ordinaryTables.set(session, (ordinaryTables.get(session) ?? new Set()).add(table))
  return columns
}

export interface ConflictClause {
  readonly sql: Sql
  /** The generated columns that `replaceAll` leaves to the database. */
  readonly generated: readonly string[]
}

const NO_CLAUSE: ConflictClause = { sql: raw(''), generated: [] }

/** Calls `write` with the ON CONFLICT clause: at once, unless the database must be asked about the table's columns. */
export function withConflictClause<T>(
  session: Session,
  schema: Schema,
  options: (CallOptions & { onConflict?: OnConflict | undefined }) | undefined,
  write: (clause: ConflictClause) => Promise<T>,
): Promise<T> {
  if (!options?.onConflict) return write(NO_CLAUSE)
  const { onConflict } = options
  if (onConflict.action !== 'replaceAll' || ordinaryTables.get(session)?.has(schema.table))
    return write({ sql: conflictSql(schema, onConflict, []), generated: [] })
  return session.unbroken(async () => {
    const unwritable = await unwritableColumns(session, schema, options)
    const names = unwritable.map(({ name }) => name)
    const generated = unwritable.flatMap(({ name, generated }) => (generated ? [name] : []))
    return write({ sql: conflictSql(schema, onConflict, names), generated })
  })
}
