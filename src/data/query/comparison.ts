// Compares a field with a value, an expression or a subquery, once their types have been made to meet.
import { KilonovaError } from '../../base/error.ts'
import { type FieldType, Invalid } from '../schema/field-type.ts'
import { decimalType, floatType } from '../schema/number-types.ts'
import { booleanType, textType } from '../schema/text-types.ts'
import { datetimeType } from '../schema/time-types.ts'
import { raw, type Sql, sql } from '../sql/sql.ts'
import { asInstant, comparable, withOperators } from './conversions.ts'
import { refuseEncrypted } from './encrypted.ts'
import type { Subject } from './expression.ts'
import { isJsonPart, jsonAs, jsonBeside } from './json.ts'
import { isIntegral, isZonelessRange, unsized } from './kinds.ts'
import { type Build, OPERATORS, unmatched } from './operators.ts'
import { columnsIn } from './subquery.ts'
import { badQuery, Term } from './term.ts'

const SCALAR_TYPES: Readonly<Record<string, FieldType>> = {
  string: textType,
  number: floatType,
  bigint: decimalType,
  boolean: booleanType,
}

/** JSON has an order of its own, in which `true` is above every number. So only values of the same type are compared. */
function comparePart(part: Subject, operator: string, value: unknown, build: Build): Sql {
  const sample = operator === 'between' && Array.isArray(value) ? value[0] : value
  const type = sample instanceof Date ? datetimeType : SCALAR_TYPES[typeof sample]
  if (!type || (['=', '!='].includes(operator) && type !== datetimeType)) return build(part, value)
  if (operator !== 'contains') return build(jsonBeside(part, type), value)
  if (type !== textType) return build(part, value)
  if (textType.cast(value, 'UTC') instanceof Invalid) return unmatched(part)
  return sql`coalesce(${build(jsonAs(part, type), value)}, ${build(part, value)})`
}

function operands(subject: Subject, other: Subject, isOrdered: boolean): [Subject, Sql] {
  return comparable(jsonBeside(subject, other.type), jsonBeside(withOperators(other), subject.type), isOrdered)
}

function needsConversion(subject: Subject, other: Subject): boolean {
  const [left, right] = operands(subject, other, false)
  return left.sql !== subject.sql || right !== other.sql
}

function compareTerm(subject: Subject, operator: string, { subject: given }: Term, build: Build): Sql {
  const isJsonOrList = subject.type?.sql === 'jsonb' || subject.type?.item || subject.type?.bound
  if (['in', 'not in', 'icontains'].includes(operator) || (operator === 'contains' && !isJsonOrList))
    throw badQuery(
      `"${operator}" cannot compare "${subject.name}" with an expression. Use another operator, or sql\`…\`.`,
    )
  const bound = subject.type?.bound
  if (bound && !given.type?.bound) {
    const point = pointIn(bound, jsonBeside(given, bound))
    return build(subject, isZonelessRange(subject.type) ? sql`${point} at time zone 'UTC'` : point)
  }
  const isOrdered = /^[<>]/.test(operator)
  const test = build(...operands(subject, given, isOrdered))
  if (!isOrdered || !isJsonPart(subject) || !isJsonPart(given)) return test
  return sql`(case when jsonb_typeof(${subject.sql}) = jsonb_typeof(${given.sql}) then ${test} end)`
}

/** A range takes only the very type of its ends. A fraction is in a range of whole numbers if its floor is. */
function pointIn(bound: FieldType, point: Subject): Sql {
  const value =
    isIntegral(bound) && point.type && !isIntegral(point.type) ? sql`floor(${point.sql})` : asInstant(point).sql
  return sql`${value}::${raw(unsized(bound))}`
}

/** With an expression at either end, each end is a comparison of its own. */
const hasTermEnd = (operator: unknown, ends: unknown): ends is [unknown, unknown] =>
  operator === 'between' && Array.isArray(ends) && ends.length === 2 && ends.some((end) => end instanceof Term)

/** That two fields are equal, for a join. */
export function equalFields(left: Subject, right: Subject): Sql {
  for (const side of [left, right]) refuseEncrypted(side, 'join on')
  const [subject, other] = operands(withOperators(left), right, false)
  return sql`${subject.sql} = ${other}`
}

export function compare(given: Subject, operator: unknown, value: unknown): Sql {
  const subject = withOperators(given)
  const build = OPERATORS.get(operator as string)
  if (subject.type?.plain && value !== null && operator !== 'is null' && operator !== 'is not null')
    refuseEncrypted(subject, 'compare')
  const others = typeof value === 'object' ? columnsIn(value) : []
  for (const other of others) refuseEncrypted(other, 'compare')
  const [other] = others
  if (build && other && !(value instanceof Term) && needsConversion(subject, other)) {
    if (operator !== 'in' && operator !== 'not in') return compare(subject, operator, new Term(other))
    const [left, right] = operands(subject, { ...other, sql: raw('"kilonova list".item') }, false)
    return build(left, sql`select ${right} from ${other.sql} as "kilonova list" (item)`)
  }
  if (hasTermEnd(operator, value))
    return sql`(${compare(subject, '>=', value[0])} and ${compare(subject, '<=', value[1])})`
  if (build && value instanceof Term) return compareTerm(subject, operator as string, value, build)
  if (build) return isJsonPart(subject) ? comparePart(subject, operator as string, value, build) : build(subject, value)
  throw new KilonovaError(
    'KN_BAD_QUERY',
    `The operator for "${subject.name}" must be one of: ${[...OPERATORS.keys()].join(', ')}.`,
  )
}
