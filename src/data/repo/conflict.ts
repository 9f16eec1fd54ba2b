import { KilonovaError } from '../../base/error.ts'
import { isPlainObject } from '../../base/json.ts'
import { checkOptions } from '../../base/options.ts'
import { DatabaseError, type DataRow } from '../driver/driver.ts'
import type { Test } from '../query/condition.ts'
import { columnsUnder } from '../query/expression.ts'
import { type Plan, planFor } from '../query/plan.ts'
import type { Refs } from '../query/query.ts'
import { isConstraint, partOf, plainFieldsOf } from '../schema/options.ts'
import { type ColumnSpec, columnOf, fieldAt, quotedColumn, type Schema } from '../schema/schema.ts'
import { inline, quote, raw, type Sql, sql } from '../sql/sql.ts'
import { assignment, builtTest, type Changes } from './changes.ts'
import type { CallOptions, Gateway } from './gateway.ts'

type Target<Name> = Name | readonly Name[] | { readonly constraint: string }

export interface SkipOnConflict<Name extends string = string> {
  /** Fields with a unique index, or a named constraint. Without it, any conflict is skipped. */
  target?: Target<Name>
  action: 'nothing'
}

/** The row that is stored, and the one that was to be inserted. */
type Rivals<S extends Schema> = [stored: Refs<S>, proposed: Refs<S>]

export interface ReplaceOnConflict<Name extends string = string, S extends Schema = Schema> {
  target: Target<Name>
  /**
   * `replaceAll` keeps the primary key and `inserted_at`, and skips generated columns. `replace` takes those fields from
   * the new row, and `set` gives fields other values. Either way, `updated_at` moves.
   */
  action:
    | 'replaceAll'
    | { readonly replace: readonly Name[]; readonly set?: Changes<S, Rivals<S>> }
    | { readonly replace?: readonly Name[]; readonly set: Changes<S, Rivals<S>> }
}

export interface ConditionalOnConflict<Name extends string = string, S extends Schema = Schema>
  extends ReplaceOnConflict<Name, S> {
  /** The stored row is changed only if this holds. Otherwise the new row is skipped. */
  where: Sql | ((...rows: Rivals<S>) => Test | Sql)
}

export type OnConflict<Name extends string = string, S extends Schema = Schema> =
  SkipOnConflict<Name> | ReplaceOnConflict<Name, S> | ConditionalOnConflict<Name, S>

const conditionOf = (conflict: OnConflict) => (conflict as Partial<ConditionalOnConflict>).where

/** Whether it is no failure that a row is not written. */
export const maySkip = (conflict: OnConflict | undefined): boolean =>
  conflict != null && (conflict.action === 'nothing' || conditionOf(conflict) !== undefined)

/** ON CONSTRAINT does not take an index, which must be spelt out. */
function namedTargetSql(schema: Schema, name: string): string {
  const index = schema.options.indexes?.find((each) => each.name === name && each.unique && !isConstraint(each))
  if (!index) return ` on constraint ${quote(name)}`
  const parts = index.on
    .map(partOf)
    .map(({ field }) => (typeof field === 'string' ? quotedColumn(schema, field) : `(${inline(field)})`))
  return ` (${parts.join(', ')})${index.where ? ` where ${inline(index.where)}` : ''}`
}

function targetSql(schema: Schema, target: Target<string> | undefined): string {
  if (target === undefined) return ''
  if (typeof target === 'object' && 'constraint' in target) return namedTargetSql(schema, target.constraint)
  const names = typeof target === 'string' ? [target] : target
  const columns = names.map((name) => quotedColumn(schema, name))
  // PostgreSQL uses a partial index only when the statement repeats its condition.
  const isTarget = (fields: string[] = []) =>
    fields.length === names.length && names.every((name) => fields.includes(name))
  const partial = schema.options.indexes?.find((index) => index.unique && index.where && isTarget(plainFieldsOf(index)))
  return ` (${columns.join(', ')})${partial?.where ? ` where ${inline(partial.where)}` : ''}`
}

function rivalsIn(schema: Schema): Plan[] {
  const stored = planFor(schema)
  return [stored, { ...stored, columns: columnsUnder('excluded', schema.columns) }]
}

const badConflict = (message: string) => new KilonovaError('KN_BAD_OPTION', message)

/** JSON's own null is read as null, so null must not replace it. */
function replacementSql({ name }: Schema, { column, type }: ColumnSpec): Sql {
  const [proposed, stored] = ['excluded', name].map((table) => `${quote(table)}.${quote(column)}`)
  const value =
    type.name === 'jsonb' ? `coalesce(${proposed}, case when ${stored}::text = 'null' then ${stored} end)` : proposed
  return raw(`${quote(column)} = ${value}`)
}

function assignmentsFor(
  { cipher }: Gateway,
  schema: Schema,
  action: ReplaceOnConflict['action'],
  unwritable: readonly string[],
): Sql[] {
  const { replace = [], set = {} } = action === 'replaceAll' ? {} : action
  const values = Object.getOwnPropertyNames(set)
    .map((name) => [name, (set as DataRow)[name]] as const)
    .filter(([, value]) => value !== undefined)
  const isSet = (name: string) => values.some(([other]) => other === name)
  const twice = replace.find((name) => columnOf(schema, name) && isSet(name))
  if (twice !== undefined) throw badConflict(`onConflict has "${twice}" in both replace and set. Keep one.`)
  const replaced = [...schema.columns]
    .filter(([name, spec]) =>
      action === 'replaceAll'
        ? !spec.primaryKey && spec.stamp !== 'insert' && !unwritable.includes(name)
        : replace.includes(name) || (spec.stamp === 'update' && !isSet(name)),
    )
    .map(([, spec]) => replacementSql(schema, spec))
  return [...replaced, ...values.map(([name, value]) => assignment(schema, name, value, cipher, rivalsIn))]
}

function isUpdate(action: ReplaceOnConflict['action']): boolean {
  if (action === 'replaceAll') return true
  if (!isPlainObject(action)) return false
  checkOptions('The action of onConflict', action, ['replace', 'set'])
  const { replace, set } = action
  if (set === undefined) return Array.isArray(replace)
  return isPlainObject(set) && (replace === undefined || Array.isArray(replace))
}

function conflictSql(gateway: Gateway, schema: Schema, conflict: OnConflict, unwritable: readonly string[]): Sql {
  const { target, action } = conflict
  checkOptions('onConflict', conflict as ConditionalOnConflict, ['target', 'action', 'where'])
  const where = conditionOf(conflict)
  const start = ` on conflict${targetSql(schema, target)}`
  if (action === 'nothing' && where === undefined) return raw(`${start} do nothing`)
  if (action === 'nothing') throw badConflict("With action: 'nothing' no row is changed, so onConflict takes no where.")
  if (target === undefined || !isUpdate(action)) {
    throw badConflict(
      "onConflict needs action: 'nothing', or a target with action: 'replaceAll', { replace: [fields] } or { set: { field: value } }.",
    )
  }
  const list = assignmentsFor(gateway, schema, action, unwritable)
  if (list.length === 0) throw badConflict(`There is nothing to replace in ${schema.label}. Use action: 'nothing'.`)
  const update = sql`${raw(start)} do update set ${sql.join(list)}`
  return where === undefined
    ? update
    : sql`${update} where ${builtTest(rivalsIn(schema), where, 'The where of onConflict')}`
}

/** The tables that have no column which only the database may write. The others are asked about each time. */
const ordinaryTables = new WeakMap<Gateway, Set<string>>()

/** After a migration has added such a column. */
export function forgetColumnsAfter(error: unknown, gateway: Gateway, schema: Schema): void {
  if (error instanceof DatabaseError && error.sqlState === '428C9') ordinaryTables.get(gateway)?.delete(schema.table)
}

async function unwritableColumns(gateway: Gateway, schema: Schema, options: CallOptions) {
  const { table, quoted, primaryKey } = schema
  const filled = [...schema.columns.values()].flatMap(({ filled, column }) => (filled ? column : []))
  const { rows } = await gateway.run(
    sql`select attname as name, attgenerated <> '' as generated from pg_attribute
      where attrelid = to_regclass(${quoted}) and not attisdropped and (attgenerated <> '' or attidentity = 'a'
        or (attname = any(${filled}) and (attidentity <> '' or exists (
          select from pg_attrdef where adrelid = attrelid and adnum = attnum and pg_get_expr(adbin, adrelid) like 'nextval(%'))))`,
    options,
  )
  const columns = rows.map(({ name, generated }) => ({ name: fieldAt(schema, String(name)) ?? '', generated }))
  if (columns.every(({ name, generated }) => !generated && primaryKey.includes(name)))
    ordinaryTables.set(gateway, (ordinaryTables.get(gateway) ?? new Set()).add(table))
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
  gateway: Gateway,
  schema: Schema,
  options: (CallOptions & { onConflict?: OnConflict | undefined }) | undefined,
  write: (clause: ConflictClause) => Promise<T>,
): Promise<T> {
  if (!options?.onConflict) return write(NO_CLAUSE)
  const { onConflict } = options
  if (onConflict.action !== 'replaceAll' || ordinaryTables.get(gateway)?.has(schema.table))
    return write({ sql: conflictSql(gateway, schema, onConflict, []), generated: [] })
  return gateway.unbroken(async () => {
    const unwritable = await unwritableColumns(gateway, schema, options)
    const names = unwritable.map(({ name }) => name)
    const generated = unwritable.flatMap(({ name, generated }) => (generated ? [name] : []))
    return write({ sql: conflictSql(gateway, schema, onConflict, names), generated })
  })
}
