// Each operator of `where`, as the SQL that tests a field against a value.
import { KilonovaError, kindOf } from '../../base/error.ts'
import { isPlainObject } from '../../base/json.ts'
import { isEmbed, storedPart } from '../schema/embed-type.ts'
import { isSecret } from '../schema/field.ts'
import { type FieldType, Invalid } from '../schema/field-type.ts'
import { decimalType } from '../schema/number-types.ts'
import { textType } from '../schema/text-types.ts'
import { writeJson } from '../sql/exact-json.ts'
import { asSql, Choice, Parameter, raw, Sql, sql } from '../sql/sql.ts'
import { writeArray, writeValue } from '../sql/wire.ts'
import { type Subject, tallyType } from './expression.ts'
import { isZonelessRange, unsized } from './kinds.ts'
import { badQuery } from './term.ts'

export const FALSE: Sql = raw('false')
export const TRUE: Sql = raw('true')

export const isFragment = (value: unknown): boolean =>
  value instanceof Sql || (typeof value === 'object' && value !== null && asSql in value)

function badValue({ name }: Subject, problem: string): KilonovaError {
  return new KilonovaError('KN_BAD_VALUE', `The value for "${name}" ${problem}.`)
}

/** The value as text, or why no row could hold it. A value of the wrong shape is the programmer's mistake. */
function toText(subject: Subject, value: unknown, type: FieldType | undefined = subject.type): string | Invalid {
  if (value === undefined) throw badValue(subject, 'is undefined. Pass null to match NULL, or leave the condition out')
  const isScalar = typeof value !== 'object' || value instanceof Date || value instanceof Uint8Array
  const isStructured = type !== undefined && (type.item !== undefined || type.sql === 'jsonb' || type.isStructured)
  if (value === null || typeof value === 'function' || (!isScalar && !isStructured)) {
    throw badValue(subject, `is ${kindOf(value)}, where a single value is expected`)
  }
  if (!type) return writeValue(value)
  const cast = (type.comparable ?? type).cast(value, 'UTC')
  // No client sends a Date, so this is the programmer's mistake.
  if (cast instanceof Invalid && value instanceof Date && type.name !== 'datetime')
    throw badValue(subject, `is a Date, and ${cast.message}`)
  return cast instanceof Invalid ? cast : type.write(cast)
}

const isWhole = ({ type }: Subject) => type?.sql === 'bigint' || type?.sql === 'integer'
const isRounded = (value: unknown) => typeof value === 'number' && Math.abs(value) > Number.MAX_SAFE_INTEGER

/** Whole numbers are cast, because the column may be narrower than the value: that is no match, and not an error. */
function place(subject: Subject, text: string, brackets = ''): Sql | Parameter {
  const isHidden = isSecret(subject)
  if (subject.type?.sql === 'boolean' && !brackets && !isHidden) return new Choice(text)
  const parameter = new Parameter(text, isHidden)
  if (subject.type === tallyType) return new Sql(['', `::numeric${brackets}`], [parameter])
  return isWhole(subject) ? new Sql(['', `::bigint${brackets}`], [parameter]) : parameter
}

function operand(subject: Subject, value: unknown): Sql | Parameter {
  if (isFragment(value)) return sql`(${value})`
  const text = toText(subject, value)
  // PostgreSQL sorts it above all numbers, so every row would be below it.
  if (
    (Number.isNaN(value) || value === 'NaN') &&
    subject.type &&
    subject.type.sql !== 'jsonb' &&
    !TEXT_TYPES.includes(subject.type.name)
  )
    throw badValue(subject, 'is NaN')
  if (!(text instanceof Invalid)) return place(subject, text)
  // A bound need not be a value that the column could hold.
  const bound = isWhole(subject) && !isRounded(value) ? toText(subject, value, decimalType) : text
  if (bound instanceof Invalid) throw badValue(subject, text.message)
  return sql`${new Parameter(bound, isSecret(subject))}::numeric`
}

/** The test against a value that no row can hold. As any comparison, it is unknown for NULL, which `not` leaves out too. */
export function unmatched({ sql: column, nullable }: Subject, negated = false): Sql {
  if (!nullable) return negated ? sql`${column} is not null` : FALSE
  return negated ? sql`(${column} is not null or null)` : sql`(${column} is null and null)`
}

/** A row may hold a member that the schema no longer lists. A native enum would refuse one that it does not know. */
function widened(subject: Subject, values: readonly unknown[]): Subject {
  const { type } = subject
  const isUnlisted = (value: unknown) => typeof value === 'string' && type?.cast(value, 'UTC') instanceof Invalid
  return type?.values && values.some(isUnlisted)
    ? { ...subject, sql: sql`${subject.sql}::text`, type: textType }
    : subject
}

function equals(given: Subject, value: unknown, negated: boolean): Sql {
  if (value === null) return sql`${given.sql} ${raw(negated ? 'is not null' : 'is null')}`
  const subject = widened(given, [value])
  const text = isFragment(value) ? undefined : toText(subject, value)
  if (text instanceof Invalid) return unmatched(subject, negated)
  return new Sql(
    ['', negated ? ' <> ' : ' = '],
    [subject.sql, text === undefined ? operand(subject, value) : place(subject, text)],
  )
}

/** The list travels as one array, so its length is not bound by the limit on parameters. */
function among(given: Subject, list: unknown, negated: boolean): Sql {
  const subject = Array.isArray(list) ? widened(given, list) : given
  if (isFragment(list))
    return sql`${subject.sql} ${raw(negated ? 'not in' : 'in')} ${list instanceof Sql ? sql`(${list})` : list}`
  if (!Array.isArray(list) || subject.type?.item)
    throw badValue(subject, `is ${kindOf(list)}, where "in" needs a list of single values`)
  const texts: string[] = []
  for (const value of list) {
    const text = value === null ? undefined : toText(subject, value)
    if (typeof text === 'string') texts.push(text)
  }
  if (texts.length === 0 && list.length > 0 && !list.includes(null)) return unmatched(subject, negated)
  const array = place(
    subject,
    writeArray(texts, (text) => text),
    '[]',
  )
  const test = negated ? sql`${subject.sql} <> all(${array})` : sql`${subject.sql} = any(${array})`
  return list.includes(null) ? sql`(${test} ${raw(negated ? 'and' : 'or')} ${equals(subject, null, negated)})` : test
}

const TEXT_TYPES = ['string', 'text', 'enum']

function matches(subject: Subject, operator: string, value: unknown, toPattern: (text: string) => string): Sql {
  if (subject.type && !TEXT_TYPES.includes(subject.type.name)) {
    throw new KilonovaError(
      'KN_BAD_QUERY',
      `Only text can be matched, and "${subject.name}" is of type ${subject.type.name}. Use "=" or "between", or cast it in sql\`…\`.`,
    )
  }
  // A native enum is no text to PostgreSQL, and a pattern would see the spaces that pad a char(n).
  const isCast = subject.type?.values || subject.type?.storedAs?.startsWith('character(')
  const left = isCast ? sql`${subject.sql}::text` : subject.sql
  if (isFragment(value)) return sql`${left} ${raw(operator)} (${value})`
  const text = toText(subject, value, textType)
  return text instanceof Invalid
    ? unmatched(subject)
    : sql`${left} ${raw(operator)} ${new Parameter(toPattern(text), isSecret(subject))}`
}

/** A parameter says its type here, since these operators take either a range or one of its points. */
function rangeTest(subject: Subject, operator: '@>' | '&&', value: unknown): Sql {
  if (isFragment(value)) return sql`${subject.sql} ${raw(operator)} (${value})`
  const whole = subject.type as FieldType
  const type = operator === '&&' || isPlainObject(value) ? whole : (whole.bound as FieldType)
  const text = toText(subject, value, type)
  if (text instanceof Invalid) throw badValue(subject, text.message)
  const cast = isZonelessRange(whole) ? (type === whole ? 'tsrange' : 'timestamp') : unsized(type)
  return sql`${subject.sql} ${raw(operator)} ${new Parameter(text, isSecret(subject))}::${raw(cast)}`
}

function overlaps(subject: Subject, value: unknown): Sql {
  const { type } = subject
  if (type?.bound) return rangeTest(subject, '&&', value)
  if (type && !type.item)
    throw badQuery(`"overlaps" needs a range or a list, and "${subject.name}" is of type ${type.name}.`)
  if (!type || isFragment(value)) return sql`${subject.sql} && ${operand(subject, value)}`
  if (!Array.isArray(value)) throw badValue(subject, `is ${kindOf(value)}, where "overlaps" needs a list`)
  const possible = value.filter((item) => !(toText(subject, [item]) instanceof Invalid))
  return sql`${subject.sql} && ${operand(subject, possible)}`
}

/** JSON.stringify drops an undefined property, and what is left would match more rows. */
function jsonPart(subject: Subject, value: unknown): string {
  JSON.stringify(value, (_key, item) => {
    if (item === undefined || typeof item === 'function') throw badValue(subject, `holds ${kindOf(item)}`)
    return typeof item === 'bigint' ? null : item
  })
  // An embed stores a bigint field as a string.
  return writeJson(value, subject.type?.name === 'jsonb' ? 'numbers' : 'strings')
}

/** An embed's fields are stored in one spelling, unless another program wrote them. */
function containsJson(subject: Subject, value: unknown): Sql {
  const { type } = subject
  const given = jsonPart(subject, value)
  const stored = type && isEmbed(type) ? jsonPart(subject, storedPart(type, value)) : given
  const test = (text: string) => sql`${subject.sql} @> ${place(subject, text)}`
  return stored === given ? test(given) : sql`(${test(stored)} or ${test(given)})`
}

const asGiven = (pattern: string) => pattern
const anywhere = (text: string) => `%${text.replace(/[\\%_]/g, '\\$&')}%`
const ordering = (operator: string) => (subject: Subject, value: unknown) =>
  sql`${subject.sql} ${raw(operator)} ${operand(subject, value)}`

export type Build = (subject: Subject, value: unknown) => Sql

export const OPERATORS = new Map<string, Build>([
  ['=', (subject, value) => equals(subject, value, false)],
  ['!=', (subject, value) => equals(subject, value, true)],
  ['<', ordering('<')],
  ['<=', ordering('<=')],
  ['>', ordering('>')],
  ['>=', ordering('>=')],
  ['in', (subject, list) => among(subject, list, false)],
  ['not in', (subject, list) => among(subject, list, true)],
  [
    'between',
    (subject, ends) => {
      if (!Array.isArray(ends) || ends.length !== 2) throw badValue(subject, 'must be [low, high] for "between"')
      return sql`${subject.sql} between ${operand(subject, ends[0])} and ${operand(subject, ends[1])}`
    },
  ],
  ['like', (subject, value) => matches(subject, 'like', value, asGiven)],
  ['ilike', (subject, value) => matches(subject, 'ilike', value, asGiven)],
  [
    'contains',
    (subject, given) => {
      if (subject.type?.bound) return rangeTest(subject, '@>', given)
      const isList = subject.type && (isEmbed(subject.type) ? subject.type.many : subject.type.item)
      const value = isList && given != null && !Array.isArray(given) ? [given] : given
      if (isFragment(given) && (isList || subject.type?.sql === 'jsonb')) return sql`${subject.sql} @> (${given})`
      if (subject.type?.sql === 'jsonb') return containsJson(subject, value)
      if (!subject.type?.item) return matches(subject, 'like', value, anywhere)
      const text = toText(subject, value)
      return text instanceof Invalid ? unmatched(subject) : sql`${subject.sql} @> ${place(subject, text)}`
    },
  ],
  ['overlaps', overlaps],
  ['icontains', (subject, value) => matches(subject, 'ilike', value, anywhere)],
  ['is null', (subject) => equals(subject, null, false)],
  ['is not null', (subject) => equals(subject, null, true)],
])
