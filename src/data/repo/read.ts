import { andThen, type MaybePromise } from '../../base/async/thenable.ts'
import { KilonovaError } from '../../base/error.ts'
import { isPlainObject } from '../../base/json.ts'
import type { DataRow } from '../driver/driver.ts'
import { loadRow } from '../query/as-loaded.ts'
import { compare } from '../query/comparison.ts'
import { toTest } from '../query/condition.ts'
import { isFragment } from '../query/operators.ts'
import { type Plan, planFor, resolve, schemaOf, withWhere } from '../query/plan.ts'
import { selectSql } from '../query/select.ts'
import { badQuery } from '../query/term.ts'
import { uniqueColumnsOf } from '../schema/constraints.ts'
import type { Schema } from '../schema/schema.ts'
import { type Company, Sql } from '../sql/sql.ts'
import type { CallOptions, Gateway } from './gateway.ts'
import { preloadRows } from './preload.ts'

/** Finishes rows that a plan's statement returned, and loads their associations. */
export function finishRows(
  gateway: Gateway,
  plan: Plan,
  rows: DataRow[],
  options?: CallOptions,
): DataRow[] | Promise<DataRow[]> {
  for (const row of rows) loadRow(row, plan.selection, gateway.cipher)
  return plan.preloads.size === 0 ? rows : preloadRows(gateway, plan, rows, options)
}

export function readAll(gateway: Gateway, plan: Plan, options?: CallOptions, company?: Company): Promise<DataRow[]> {
  return gateway.run(selectSql(plan), options, company).then(({ rows }) => finishRows(gateway, plan, rows, options))
}

function onlyRow(gateway: Gateway, plan: Plan, rows: DataRow[], options?: CallOptions): MaybePromise<DataRow | null> {
  if (rows.length > 1)
    throw new KilonovaError(
      'KN_MULTIPLE_ROWS',
      'Expected at most one row, but several match. Narrow the query, or add .limit(1).',
    )
  return andThen(finishRows(gateway, plan, rows, options), ([row]) => row ?? null)
}

export function readOne(gateway: Gateway, plan: Plan, options?: CallOptions): Promise<DataRow | null> {
  const statement = selectSql({ ...plan, limit: Math.min(plan.limit ?? 2, 2) })
  return gateway.run(statement, options).then(({ rows }) => onlyRow(gateway, plan, rows, options))
}

const isWholeTable = (plan: Plan) => plan.schema !== undefined && plan === planFor(plan.schema)

function refuseWindow(plan: Plan): void {
  for (const { isWindow } of plan.selection.columns.values())
    if (isWindow)
      throw badQuery('A window function would see only the row that is looked for. Use getBy(from(query), …).')
}

export function readByKey(gateway: Gateway, plan: Plan, key: unknown, options?: CallOptions): Promise<DataRow | null> {
  if (!isWholeTable(plan)) refuseWindow(plan)
  return gateway
    .run(selectSql(withKey(plan, key)), options, isWholeTable(plan) ? 'alike' : undefined)
    .then(({ rows }) => andThen(finishRows(gateway, plan, rows, options), ([row]) => row ?? null))
}

/** A filter of plain values that covers a unique key makes it a look-up. */
export function readBy(gateway: Gateway, plan: Plan, filter: DataRow, options?: CallOptions): Promise<DataRow | null> {
  if (!isWholeTable(plan)) refuseWindow(plan)
  const narrowed = withWhere(
    plan,
    toTest(filter, (name) => resolve(plan, name)),
  )
  const isGiven = (name: string) => Object.hasOwn(filter, name) && typeof filter[name] !== 'object'
  const isLookUp =
    isWholeTable(plan) &&
    !Object.values(filter).some(isFragment) &&
    uniqueColumnsOf(plan.schema as Schema).some((columns) => columns.every(isGiven))
  if (!isLookUp) return readOne(gateway, narrowed, options)
  // With the limit written out PostgreSQL keeps its plan, which for a unique key is right for every value.
  return gateway
    .run(new Sql(['', ' limit 2'], [selectSql(narrowed)]), options, 'alike')
    .then(({ rows }) => onlyRow(gateway, plan, rows, options))
}

function withKey(plan: Plan, key: unknown): Plan {
  const { primaryKey, label } = schemaOf(plan, 'get()')
  const [first, second] = primaryKey
  if (first === undefined) throw new KilonovaError('KN_BAD_QUERY', `${label} has no primary key. Use getBy().`)
  if (second === undefined) return withWhere(plan, compare(resolve(plan, first), '=', key))
  if (!isPlainObject(key))
    throw new KilonovaError('KN_BAD_QUERY', `The key of ${label} is an object: { ${primaryKey.join(', ')} }.`)
  return primaryKey.reduce((narrowed, name) => withWhere(narrowed, compare(resolve(plan, name), '=', key[name])), plan)
}
