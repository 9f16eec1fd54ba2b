// Values of the app's as expressions, and expressions that give one value out of several.

import { KilonovaError, kindOf } from '../../../base/error.ts'
import { isSecret } from '../../schema/field.ts'
import { type FieldType, Invalid } from '../../schema/field-type.ts'
import { bigintType, decimalType, floatType, idType } from '../../schema/number-types.ts'
import { booleanType, bytesType, textType } from '../../schema/text-types.ts'
import { dateType, datetimeType } from '../../schema/time-types.ts'
import { Parameter, raw, Sql, sql } from '../../sql/sql.ts'
import { asTest } from '../condition.ts'
import { asInstant, conformed } from '../conversions.ts'
import { refuseEncrypted } from '../encrypted.ts'
import { type Subject, tallyType } from '../expression.ts'
import { isJsonPart, jsonAs, jsonBeside, jsonNumber, jsonText } from '../json.ts'
import { commonType, isNumeric, kindOfType } from '../kinds.ts'
import { badQuery, COMPUTED, computed, steering, Term, wrongType } from '../term.ts'

function typeOf(value: unknown): readonly [type: FieldType, cast: string] {
  if (typeof value === 'string') return [{ ...textType, constants: [value] }, '::text']
  if (typeof value === 'number') return Number.isSafeInteger(value) ? [tallyType, '::bigint'] : [floatType, '::numeric']
  if (typeof value === 'bigint') return [bigintType, '::bigint']
  if (typeof value === 'boolean') return [booleanType, '::boolean']
  if (value instanceof Date) return [datetimeType, '::timestamptz']
  if (value instanceof Uint8Array) return [bytesType, '::bytea']
  throw new KilonovaError('KN_BAD_VALUE', `An expression or a single value is expected, but got ${kindOf(value)}.`)
}

/** Beside a field, a value takes its type, which in the database may be citext or an enum. A number keeps its own. */
function typeBeside(value: unknown, type: FieldType | undefined): readonly [type: FieldType, cast: string] {
  if (!type || type.constants || (kindOfType(type) === 'number' && typeof value === 'number')) return typeOf(value)
  return [type, type.name === 'decimal' ? '::numeric' : type.name === 'bigint' ? '::bigint' : '']
}

export function toSubject(value: unknown, beside?: Pick<Subject, 'type' | 'redacted'>): Subject {
  if (value instanceof Term) return value.subject
  if (value instanceof Sql) return { name: COMPUTED, sql: sql`(${value})`, nullable: true }
  if (value === null) return { name: COMPUTED, sql: raw('null'), nullable: true }
  if (beside) refuseEncrypted(beside, 'compute with')
  const [type, cast] = typeBeside(value, value === undefined ? undefined : beside?.type)
  const checked = (type.comparable ?? type).cast(value, 'UTC')
  if (checked instanceof Invalid || Number.isNaN(value)) {
    const problem = checked instanceof Invalid ? checked.message : 'is NaN'
    throw new KilonovaError('KN_BAD_VALUE', `A value in an expression ${problem}.`)
  }
  const parameter = new Parameter(type.write(checked), beside !== undefined && isSecret(beside))
  return { name: COMPUTED, sql: sql`(${parameter}${raw(cast)})`, type }
}

/** For a place where a string might be taken for the name of a field. */
export function termIn(value: unknown, place: string): Subject {
  if (value instanceof Term || value instanceof Sql) return toSubject(value)
  throw badQuery(`${place} takes expressions, such as row.id in a callback, but got ${kindOf(value)}.`)
}

export const testIn = (value: unknown, place: string): Subject => asTest(termIn(value, place))

type Pair = readonly [unknown, unknown]

function alike(values: Pair, place: string): { parts: Subject[]; type: FieldType | undefined } {
  const terms = values.flatMap((value) => (value instanceof Term ? [value.subject] : []))
  const model = terms.find((term) => term.type && !isJsonPart(term)) ?? terms[0]
  const parts = values.map((value) => toSubject(value, model)).map((part) => jsonBeside(part, model?.type))
  const type = commonType(parts[0]?.type, parts[1]?.type, place)
  return { parts: parts.map((part) => conformed(part, type)), type }
}

export function oneOutOf(name: 'coalesce' | 'greatest' | 'least', values: Pair): Subject {
  const { parts, type } = alike(values, `${name}()`)
  // JSON's own null is read as null too.
  const texts = parts.map((part) => (part.type?.name === 'jsonb' ? sql`nullif(${part.sql}::jsonb, 'null')` : part.sql))
  return computed(sql`${raw(name)}(${sql.join(texts)})`, type, parts)
}

export function chosen(test: Subject, ifTrue: unknown, otherwise: unknown): Subject {
  const { parts, type } = alike([ifTrue, otherwise], 'expr.when()')
  const text = sql`(case when ${test.sql} then ${parts[0]?.sql} else ${parts[1]?.sql} end)`
  return computed(text, type, [steering(test), ...parts])
}

export function asText(subject: Subject, action: string): Subject {
  const text = isJsonPart(subject) ? jsonText(subject) : subject
  if (text.type && kindOfType(text.type) !== 'text') throw wrongType(action, 'text', text)
  // A native enum is no text to PostgreSQL.
  return text.type?.values ? { ...text, sql: sql`${text.sql}::text` } : text
}

export function inCase(name: 'lower' | 'upper', subject: Subject): Subject {
  return computed(sql`${raw(name)}(${asText(subject, `${name}()`).sql})`, textType, [subject])
}

export function concatenated(first: Subject, others: readonly unknown[]): Subject {
  const parts = [first, ...others.map((other) => toSubject(other))].map((part) => asText(part, 'concat()'))
  const texts = parts.map((part) => part.sql)
  return computed(sql`(${sql.join(texts, raw(' || '))})`, textType, parts)
}

const CASTS = new Map<string, FieldType>([
  ['text', textType],
  ['integer', idType],
  ['bigint', bigintType],
  ['float', floatType],
  ['decimal', decimalType],
  ['boolean', booleanType],
  ['date', dateType],
  ['datetime', datetimeType],
])

/** JSON that does not spell a value of the type is null. */
function fromJson(json: Subject, type: FieldType): Subject {
  if (type === textType) return jsonText(json)
  return isNumeric(type) ? jsonNumber(json) : jsonAs(json, type)
}

function castSql({ sql: value, type: from }: Subject, to: FieldType): Sql {
  if (from?.name === 'datetime' && to === dateType) return sql`(${value}::timestamptz at time zone 'UTC')::date`
  if (from?.name === 'date' && to === datetimeType) return sql`${value}::timestamp at time zone 'UTC'`
  if (from && isNumeric(from) && to === booleanType) return sql`${value} <> 0`
  // PostgreSQL only goes from a boolean to a number by way of integer.
  return sql`${value}${raw(from?.name === 'boolean' && isNumeric(to) ? '::integer' : '')}::${raw(to.sql)}`
}

export function castTo(subject: Subject, name: string): Subject {
  const type = CASTS.get(name)
  if (!type) throw badQuery(`cast() takes one of: ${[...CASTS.keys()].join(', ')}.`)
  const value = subject.type?.name === 'jsonb' ? fromJson(subject, type) : asInstant(subject)
  return computed(sql`(${castSql(value, type)})`, type, [subject])
}
