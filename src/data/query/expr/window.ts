// Window functions: a value for each row, from the rows around it.

import { checkOptions } from '../../../base/options.ts'
import type { FieldType } from '../../schema/field-type.ts'
import { raw, type Sql, sql } from '../../sql/sql.ts'
import { refuseEncrypted } from '../encrypted.ts'
import type { Expression, Subject } from '../expression.ts'
import { isNumeric } from '../kinds.ts'
import { type Ordering, toOrdering } from '../plan.ts'
import { orderingSql } from '../select.ts'
import { badQuery, computed, steering, type Term } from '../term.ts'
import { termIn } from './values.ts'

/** An expression with a direction, for a window's `orderBy`. */
export class Sorted {
  declare readonly '~sorted': true
  /** @internal */
  readonly ordering: Ordering

  /** @internal */
  constructor(ordering: Ordering) {
    this.ordering = ordering
  }
}

export interface Window {
  /** Rows with other values of these are not looked at. */
  partitionBy?: Term | readonly Term[]
  orderBy?: Term | Sorted | readonly (Term | Sorted)[]
}

export interface FramedWindow extends Window {
  /** The first and last row, counted from this one: `[-2, 0]` is this and the two before. `Infinity` reaches the end. */
  rows?: readonly [first: number, last: number]
  /** The same, by the difference in the number that the rows are ordered by. */
  range?: readonly [first: number, last: number]
}

function boundSql(offset: number): string {
  if (offset === 0) return 'current row'
  return `${Number.isFinite(offset) ? Math.abs(offset) : 'unbounded'} ${offset < 0 ? 'preceding' : 'following'}`
}

function frameSql({ rows, range }: FramedWindow, order: readonly Ordering[]): Sql[] {
  const ends = rows ?? range
  if (ends === undefined) return []
  if ((rows && range) || order.length === 0) throw badQuery('A frame is either rows or range, and needs an orderBy.')
  const isOffset = (end: unknown) => Number.isSafeInteger(end) || (!rows && Number.isFinite(end))
  const [first = Number.NaN, last = Number.NaN] = Array.isArray(ends) && ends.length === 2 ? ends : []
  if (!(isOffset(first) || first === -Infinity) || !(isOffset(last) || last === Infinity) || first > last)
    throw badQuery('A frame is [first, last], counted from the current row: for example [-2, 0] or [-Infinity, 0].')
  const type = order.length === 1 ? order[0]?.by.type : undefined
  if (range?.some((end) => end !== 0 && Number.isFinite(end)) && !(type && isNumeric(type)))
    throw badQuery('A range with an offset needs an orderBy of one number. To count rows, use rows.')
  return [raw(`${rows ? 'rows' : 'range'} between ${boundSql(first)} and ${boundSql(last)}`)]
}

export interface Over {
  readonly sql: Sql
  readonly parts: readonly Expression[]
}

/** `more` are the options that this function has besides those of any window. */
export function over(action: string, window: FramedWindow, more: readonly string[] = []): Over {
  checkOptions(action, window as Record<string, unknown>, ['partitionBy', 'orderBy', ...more])
  const groups = [window.partitionBy ?? []].flat().map((term) => termIn(term, 'partitionBy'))
  for (const group of groups) refuseEncrypted(group, 'group by')
  const order = [window.orderBy ?? []]
    .flat()
    .map((term) => (term instanceof Sorted ? term.ordering : toOrdering(termIn(term, 'orderBy'), 'asc')))
  const clauses = [
    ...(groups.length > 0 ? [sql`partition by ${sql.join(groups.map((group) => group.sql))}`] : []),
    ...(order.length > 0 ? [sql`order by ${sql.join(order.map(orderingSql))}`] : []),
    ...frameSql(window, order),
  ]
  const parts = [...groups, ...order.map(({ by }) => by)].map(steering)
  return { sql: sql` over (${sql.join(clauses, raw(' '))})`, parts }
}

/** `call` already ends in its OVER clause. */
export function windowed(call: Sql, type: FieldType | undefined, parts: readonly Expression[]): Subject {
  const subject = computed(call, type, parts)
  if (subject.isWindow) throw badQuery('A window function cannot hold another. Select one, and go on with from(query).')
  return { ...subject, isWindow: true }
}
