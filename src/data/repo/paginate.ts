import { KilonovaError } from '../../base/error.ts'
import { wholeNumber } from '../../base/options.ts'
import { Refusal } from '../../base/refusal.ts'
import type { DataRow } from '../driver/driver.ts'
import { compare, FALSE, type Subject } from '../query/comparison.ts'
import { combine } from '../query/condition.ts'
import { selecting } from '../query/expression.ts'
import { type Ordering, type Plan, resolve, withWhere } from '../query/plan.ts'
import { countSql } from '../query/select.ts'
import { Invalid } from '../schema/field-type.ts'
import { integerType } from '../schema/number-types.ts'
import type { Sql } from '../sql/sql.ts'
import { writeDate } from '../sql/wire.ts'
import { readAll } from './read.ts'
import type { CallOptions, Session } from './session.ts'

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

function sizeOf({ size, maxSize = 100 }: SizeOptions): number {
  return Math.min(positive('size', size, 20), wholeNumber('maxSize', maxSize))
}

/** What tells a query's rows apart: their keys, else their groups, else all that they hold. */
function tieBreakers(plan: Plan): Subject[] {
  const named = (names: Iterable<string>) => [...names].map((name) => resolve(plan, name))
  const selected = [...plan.selection.columns].map(([name, column]) => ({ ...column, name }))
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
  if (ownKey.length > 0) return key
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

export async function paginate(session: Session, plan: Plan, options: PageOptions): Promise<Page<DataRow>> {
  const [page, size] = [positive('page', options.page, 1), sizeOf(options)]
  const [rows, counted] = await Promise.all([
    readAll(session, { ...totallyOrdered(plan), limit: size, offset: (page - 1) * size }, options),
    session.run(countSql({ ...plan, lock: undefined }), options),
  ])
  const total = Number(counted.rows[0]?.count)
  return { rows, page, size, total, pages: Math.ceil(total / size) }
}

/** Rows that come strictly later in this one ordering. */
function later({ by, descending, nullsFirst }: Ordering, value: unknown): Sql {
  if (value === null) return nullsFirst ? compare(by, '!=', null) : FALSE
  const beyond = compare(by, descending ? '<' : '>', value)
  return by.nullable && !nullsFirst ? combine('or', [beyond, compare(by, '=', null)]) : beyond
}

function afterCursor(order: readonly Ordering[], cursor: unknown): Sql {
  try {
    const values: unknown[] = JSON.parse(Buffer.from(cursor as string, 'base64url').toString())
    if (!Array.isArray(values) || values.length !== order.length) throw new RangeError()
    const ties = (count: number) => order.slice(0, count).map(({ by }, index) => compare(by, '=', values[index]))
    const test = combine(
      'or',
      order.map((ordering, index) => combine('and', [...ties(index), later(ordering, values[index])])),
    )
    // Implied by the test, but in a form that lets an index skip the earlier pages.
    const [first] = order
    return first && !first.by.nullable
      ? combine('and', [compare(first.by, first.descending ? '<=' : '>=', values[0]), test])
      : test
  } catch {
    throw new Refusal(400, 'The cursor is not one that this list gave out.')
  }
}

export async function paginateByCursor(
  session: Session,
  query: Plan,
  options: CursorOptions,
): Promise<CursorPage<DataRow>> {
  const size = sizeOf(options)
  // A secret must not travel in the cursor, so it breaks no ties.
  const order = totallyOrdered(query).orderBy.filter(({ by }, index) => index < query.orderBy.length || !by.redacted)
  let plan: Plan = { ...query, orderBy: order }
  const key = plan.schema?.primaryKey ?? []
  const isUnique = key.length > 0 && key.every((name) => order.some(({ by }) => by.name === name))
  if (
    !isUnique ||
    plan.distinct?.length ||
    plan.groupBy.length > 0 ||
    order.some(({ by }) => !by.type || by.redacted)
  ) {
    throw new KilonovaError(
      'KN_BAD_QUERY',
      'A cursor needs rows with a primary key, not grouped or distinct by a field, and ordered by fields that are not redacted.',
    )
  }
  if (options.after != null && options.after !== '') plan = withWhere(plan, afterCursor(order, options.after))
  const marks = order.map(({ by }, index) => [`kilonova cursor ${index}`, by] as const)
  const rows = await readAll(
    session,
    { ...plan, limit: size + 1, selection: selecting(new Map([...plan.selection.columns, ...marks])) },
    options,
  )
  const cursorAt = (row: DataRow | undefined) => {
    const values = marks.map(([name, { type }]) => {
      const value = row?.[name] ?? null
      return value instanceof Date ? writeDate(value) : value !== null && type?.toJson ? type.toJson(value) : value
    })
    return Buffer.from(JSON.stringify(values)).toString('base64url')
  }
  const next = rows.length > size ? cursorAt(rows[size - 1]) : null
  if (next !== null && next === cursorAt(rows[size])) {
    throw new KilonovaError(
      'KN_BAD_QUERY',
      'Two rows have the same place in the order, so the next page would skip one. Also order by the joined fields that tell them apart.',
    )
  }
  for (const row of rows) for (const [name] of marks) delete row[name]
  return { rows: rows.slice(0, size), next }
}
