// Arithmetic. A decimal stays exact, whole numbers have 64 bits, and a division keeps its fraction.
import { wholeNumber } from '../../../base/options.ts'
import type { FieldType } from '../../schema/field-type.ts'
import { bigintType, decimalType, floatType } from '../../schema/number-types.ts'
import { raw, sql } from '../../sql/sql.ts'
import { type Subject, tallyType } from '../expression.ts'
import { isJsonPart, jsonAs } from '../json.ts'
import { isIntegral, isNumeric } from '../kinds.ts'
import { badQuery, computed, wrongType } from '../term.ts'
import { toSubject } from './values.ts'

function asNumber(subject: Subject, action: string): Subject {
  const number = isJsonPart(subject) ? jsonAs(subject, floatType) : subject
  if (!number.type || !isNumeric(number.type)) throw wrongType(action, 'numbers', number)
  return number
}

export const summable = (subject: Subject, action: string): Subject =>
  subject.type?.name === 'interval' ? subject : asNumber(subject, action)

const SIGNS = { plus: '+', minus: '-', times: '*', dividedBy: '/' }

function resultType(name: keyof typeof SIGNS, types: readonly FieldType[]): FieldType {
  const has = (wanted: string) => types.some((type) => type.name === wanted)
  if (has('decimal') || (has('bigint') && name === 'dividedBy')) return decimalType
  const isWhole = name !== 'dividedBy' && types.every(isIntegral)
  if (!has('bigint')) return isWhole ? tallyType : floatType
  if (isWhole) return bigintType
  throw badQuery(`${name}() of a bigint and a fraction is no bigint. Convert it first, with cast('decimal').`)
}

export function arithmetic(name: keyof typeof SIGNS, first: Subject, second: unknown): Subject {
  const other = toSubject(second, {
    type: typeof second === 'string' ? decimalType : undefined,
    redacted: first.redacted,
  })
  const parts = [first, other].map((part) => asNumber(part, `${name}()`))
  const types = parts.map((part) => part.type as FieldType)
  const type = resultType(name, types)
  const isExact = type === decimalType || type === bigintType || (type === floatType && types.every(isIntegral))
  const cast = raw(isExact ? '::numeric' : type === tallyType ? '::bigint' : '')
  const [left, right] = parts.map((part) => sql`${part.sql}${cast}`)
  return computed(
    sql`(${left} ${raw(SIGNS[name])} ${name === 'dividedBy' ? sql`nullif(${right}, 0)` : right})`,
    type,
    parts,
  )
}

export function rounded(subject: Subject, places: number): Subject {
  const number = asNumber(subject, 'round()')
  const digits = raw(String(wholeNumber('The places of round()', places, 0)))
  const given = number.type as FieldType
  if (isIntegral(given)) return number
  const type = given.name === 'decimal' ? decimalType : places === 0 ? tallyType : floatType
  // A float that is cast straight to numeric keeps only 15 digits.
  return computed(sql`round(${number.sql}::text::numeric, ${digits})`, type, [number])
}
