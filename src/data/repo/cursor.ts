import { hash } from 'node:crypto'
import { Refusal } from '../../base/refusal.ts'
import { combine } from '../query/condition.ts'
import { FALSE } from '../query/operators.ts'
import type { Ordering, Plan } from '../query/plan.ts'
import { COMPUTED } from '../query/term.ts'
import { Invalid } from '../schema/field-type.ts'
import { Parameter, raw, type Sql, sql } from '../sql/sql.ts'

// A cursor holds a row's sort values as the database spelt them, and the database reads them back as the columns' types.

const FORMAT = 2

/** A row's sort values. */
type Place = readonly (Parameter | null)[]

export const badCursor = (): Refusal => new Refusal(400, 'The cursor is not one that this list gave out.')

/** Tells one order's cursors from another's. */
function fingerprint({ schema, orderBy }: Plan): string {
  const order = orderBy.map(({ by, descending, nullsFirst }) => [
    by.name === COMPUTED ? by.sql.toSql() : by.name,
    descending,
    nullsFirst,
  ])
  return hash('sha256', JSON.stringify([schema?.table, order]), 'base64url').slice(0, 8)
}

export function writeCursor(plan: Plan, texts: readonly unknown[]): string {
  return Buffer.from(JSON.stringify({ v: FORMAT, order: fingerprint(plan), at: texts })).toString('base64url')
}

/** Format 1 is a bare list of the values as JSON has them. */
function fromFirstFormat({ orderBy }: Plan, values: readonly unknown[]): unknown[] {
  return values.map((value, index) => {
    const type = orderBy[index]?.by.type
    if (value === null || !type) return value
    const cast = (type.comparable ?? type).cast(value, 'UTC')
    return cast instanceof Invalid ? cast : type.write(cast)
  })
}

export function readCursor(plan: Plan, cursor: unknown): Place {
  let texts: unknown
  try {
    const held = typeof cursor === 'string' && JSON.parse(Buffer.from(cursor, 'base64url').toString())
    texts = Array.isArray(held)
      ? fromFirstFormat(plan, held)
      : held.v === FORMAT && held.order === fingerprint(plan) && held.at
  } catch {
    throw badCursor()
  }
  if (!Array.isArray(texts) || texts.length !== plan.orderBy.length) throw badCursor()
  return texts.map((text) => {
    if (text !== null && (typeof text !== 'string' || text.includes('\0'))) throw badCursor()
    return text === null ? null : new Parameter(text, false)
  })
}

const isNull = ({ by }: Ordering) => sql`${by.sql} is null`

/** Rows that come strictly later in this one ordering. Any column may hold NULL, whatever its field says. */
function later(ordering: Ordering, value: Parameter | null, withNulls: boolean): Sql {
  const { by, descending, nullsFirst } = ordering
  if (value === null) return nullsFirst ? sql`${by.sql} is not null` : FALSE
  const beyond = sql`${by.sql} ${raw(descending ? '<' : '>')} ${value}`
  return withNulls && !nullsFirst ? combine('or', [beyond, isNull(ordering)]) : beyond
}

/**
 * The test for the rows after a place. Where the first field should have no NULL, the test lets an index skip the earlier
 * pages; `last` then finds the rows that have one all the same, for when the others have run out.
 */
export function testsAfter({ orderBy, schema }: Plan, place: Place): { next: Sql; last?: Sql } {
  const isKey = ({ by }: Ordering) => schema?.primaryKey.includes(by.name) === true
  const [first, start] = [orderBy[0], place[0]]
  const isBounded = first && start && (!first.by.nullable || first.nullsFirst)
  const tests = orderBy.map((ordering, index) => {
    const ties = orderBy
      .slice(0, index)
      .map((tied, at) => (place[at] ? sql`${tied.by.sql} = ${place[at]}` : isNull(tied)))
    const withNulls = !isKey(ordering) && !(index === 0 && isBounded)
    return combine('and', [...ties, later(ordering, place[index] ?? null, withNulls)])
  })
  if (!isBounded) return { next: combine('or', tests) }
  const next = combine('and', [
    sql`${first.by.sql} ${raw(first.descending ? '<=' : '>=')} ${start}`,
    combine('or', tests),
  ])
  return first.nullsFirst || isKey(first) ? { next } : { next, last: isNull(first) }
}
