import { KilonovaError } from '../../base/error.ts'
import { asFields } from '../../base/form-fields.ts'
import { merged } from '../../base/merged.ts'
import { wholeNumber } from '../../base/options.ts'
import { Refusal } from '../../base/refusal.ts'
import { cluesOf, DatabaseError, type DataRow } from '../driver/driver.ts'
import { type Expression, type Subject, selecting } from '../query/expression.ts'
import { hasAggregate } from '../query/fragments.ts'
import { type Ordering, type Plan, resolve, withWhere } from '../query/plan.ts'
import { countSql, orderingSql, selectSql } from '../query/select.ts'
import { Invalid } from '../schema/field-type.ts'
import { integerType } from '../schema/number-types.ts'
import { type Sql, sql } from '../sql/sql.ts'
import { badCursor, readCursor, testsAfter, writeCursor } from './cursor.ts'
import type { CallOptions, Gateway } from './gateway.ts'
import { finishRows, readAll } from './read.ts'

interface SizeOptions extends CallOptions {
  /** Rows on a page; it may come straight from a query string. Default 20. */
  size?: unknown
  /** A larger `size` is cut down to this. Default 100. */
  maxSize?: number
}

export interface PageOptions extends SizeOptions {
  /** Counted from 1; it may come straight from a query string. Default 1. */
  page?: unknown
}

export interface CursorOptions extends SizeOptions {
  /** The `next` of the page before; it may come straight from a query string. */
  after?: unknown
}

export interface Page<Row> {
  rows: Row[]
  page: number
  size: number
  total: number
  pages: number
}

export interface CursorPage<Row> {
  rows: Row[]
  /** The cursor for the page after this one, or `null` if this is the last. */
  next: string | null
}

function positive(name: string, given: unknown, fallback: number): number {
  const number = given == null || given === '' ? fallback : integerType.cast(given, 'UTC')
  if (number instanceof Invalid || number < 1) throw new Refusal(400, `${name} must be a whole number of at least 1.`)
  return number
}

/** The options may be a whole query string, so unknown names pass, and what only the app may set is never text. */
function withoutClientLimits(options: PageOptions & CursorOptions): PageOptions & CursorOptions {
  const ours = <Value>(value: Value) => (typeof value === 'string' || Array.isArray(value) ? undefined : value)
  const { page, after, size, maxSize, signal, timeoutMs }: PageOptions & CursorOptions = asFields(
    typeof options === 'string' ? new URLSearchParams(options) : options,
  ) as object
  return { page, after, size, maxSize: ours(maxSize), signal: ours(signal), timeoutMs: ours(timeoutMs) }
}

function sizeOf({ size, maxSize = 100 }: SizeOptions): number {
  return Math.min(positive('size', size, 20), wholeNumber('maxSize', maxSize))
}

/** What tells a query's rows apart: their keys, else their groups, else all that they hold. */
function tieBreakers(plan: Plan): Subject[] {
  const named = (names: Iterable<string>) => [...names].map((name) => resolve(plan, name))
  const selected = [...plan.selection.columns].map(([name, column]) => merged(column, { name }))
  const isAmong = (list: Subject[]) => (one: Subject) => list.some(({ sql }) => sql === one.sql)
  // A fragment or JSON may have no order.
  const held = selected.filter(({ type }) => type && type.sql !== 'jsonb')
  const [ownKey, key] = [named(plan.schema?.primaryKey ?? []), named(plan.rowKey)]

  if (plan.distinct) {
    // It can be ordered only by what it selects.
    const shownKey = key.filter(isAmong(selected))
    if (plan.distinct.length > 0 || (ownKey.length > 0 && shownKey.length === key.length)) return shownKey
    const settled = ownKey.length > 0 && ownKey.every(isAmong(selected)) ? named(plan.schema?.columns.keys() ?? []) : []
    return [...shownKey, ...held.filter((column) => !isAmong(settled)(column))]
  }
  if (plan.groupBy.length > 0) return plan.groupBy.map((sql) => ({ name: 'the group', sql }))
  if (hasAggregate(plan)) return []
  if (ownKey.length > 0 || plan.combined) return key
  return plan.schema || plan.orderBy.length > 0 ? held : [] // Or the subquery's own order would be lost.
}

/** With ties left open, a row could appear on two pages, or on none. */
function totallyOrdered(plan: Plan): Plan {
  if (plan.limit !== undefined || plan.offset !== undefined) {
    throw new KilonovaError('KN_BAD_QUERY', 'Pagination sets the limit and offset itself. Take them off the query.')
  }
  if (plan.distinct?.length && plan.orderBy.length === 0) return plan
  const descending = plan.orderBy.at(-1)?.descending ?? false
  const orderBy = [...plan.orderBy]
  for (const by of tieBreakers(plan))
    if (!orderBy.some((ordering) => ordering.by.sql === by.sql))
      orderBy.push({ by, descending, nullsFirst: descending })
  return { ...plan, orderBy }
}

export async function paginate(gateway: Gateway, plan: Plan, given: PageOptions): Promise<Page<DataRow>> {
  const options = withoutClientLimits(given)
  const [page, size] = [positive('page', options.page, 1), sizeOf(options)]
  const together = {}
  const [rows, counted] = await Promise.all([
    readAll(gateway, { ...totallyOrdered(plan), limit: size, offset: (page - 1) * size }, options, together),
    gateway.run(countSql({ ...plan, lock: undefined }), options, together),
  ])
  const total = Number(counted.rows[0]?.count)
  return { rows, page, size, total, pages: Math.ceil(total / size) }
}

const RANK = 'kilonova rank'

/** The order of a cursor's pages, in which no two rows may tie. */
function cursorOrder(query: Plan): Ordering[] {
  // A secret must not travel in the cursor, so it breaks no ties.
  const order = totallyOrdered(query).orderBy.filter(({ by }, index) => index < query.orderBy.length || !by.redacted)
  const key = query.schema?.primaryKey ?? []
  const isUnique = query.combined
    ? query.rowKey.length > 0
    : key.length > 0 && key.every((name) => order.some(({ by }) => by.name === name))
  if ([...query.selection.columns.values(), ...order.map(({ by }) => by)].some(({ isWindow }) => isWindow))
    throw new KilonovaError(
      'KN_BAD_QUERY',
      'A window function would see only the rows after the cursor. Use paginate().',
    )
  const isPlain = !query.distinct?.length && query.groupBy.length === 0
  if (isUnique && isPlain && order.every(({ by }) => by.type && !by.redacted)) return order
  throw new KilonovaError(
    'KN_BAD_QUERY',
    'A cursor needs the rows of a schema with a primary key, not grouped or distinct by a field, and ordered by fields that are not redacted. For a subquery or an order by sql`…`, use paginate().',
  )
}

/** Columns that tell each row's place: its sort values as the database spells them, and among joined rows its rank. */
function placeColumns({ orderBy, joins, distinct, lock }: Plan): Map<string, Expression> {
  const columns = new Map<string, Expression>()
  for (const [index, { by }] of orderBy.entries()) {
    columns.set(`kilonova cursor ${index}`, { sql: sql`${by.sql}::text` })
    // DISTINCT can be ordered only by what it selects.
    if (distinct) columns.set(`kilonova order ${index}`, { sql: by.sql })
  }
  if (joins.length > 0 && !distinct && !lock)
    columns.set(RANK, { sql: sql`dense_rank() over (order by ${sql.join(orderBy.map(orderingSql))})` })
  return columns
}

export async function paginateByCursor(
  gateway: Gateway,
  query: Plan,
  given: CursorOptions,
): Promise<CursorPage<DataRow>> {
  const options = withoutClientLimits(given)
  const size = sizeOf(options)
  const ordered: Plan = { ...query, orderBy: cursorOrder(query) }
  const extra = placeColumns(ordered)
  const plan = { ...ordered, selection: selecting(new Map([...query.selection.columns, ...extra])) }
  const place = options.after == null || options.after === '' ? undefined : readCursor(ordered, options.after)
  const read = async (test: Sql | undefined, limit: number) =>
    (await gateway.run(selectSql({ ...(test ? withWhere(plan, test) : plan), limit }), options)).rows

  const { next: test, last } = place ? testsAfter(ordered, place) : {}
  let rows = await read(test, size + 1).catch((error) => {
    const refused = error instanceof DatabaseError && cluesOf(error)?.parameter
    throw refused && place?.includes(refused) ? badCursor() : error
  })
  if (last && rows.length <= size) rows = [...rows, ...(await read(last, size + 1 - rows.length))]

  const cursorAt = (row: DataRow) =>
    writeCursor(
      ordered,
      ordered.orderBy.map((_, index) => row[`kilonova cursor ${index}`]),
    )
  const [final, beyond] = [rows[size - 1], rows[size]]
  const next = final && beyond ? cursorAt(final) : null
  if (final && beyond && (next === cursorAt(beyond) || (final[RANK] !== undefined && final[RANK] === beyond[RANK]))) {
    throw new KilonovaError(
      'KN_BAD_QUERY',
      'Two rows have the same place in the order, so the next page would skip one. Also order by the joined or other fields that tell them apart.',
    )
  }
  rows = rows.slice(0, size)
  for (const row of rows) for (const name of extra.keys()) delete row[name]
  return { rows: await finishRows(gateway, query, rows, options), next }
}
