// Conversions between types that are one kind in JavaScript, and that PostgreSQL would refuse to mix, or mix wrongly.
import type { FieldType } from '../schema/field-type.ts'
import { quoteTable } from '../schema/names.ts'
import { textType } from '../schema/text-types.ts'
import { datetimeType } from '../schema/time-types.ts'
import { raw, type Sql, sql } from '../sql/sql.ts'
import type { Expression, Subject } from './expression.ts'
import { citextOf, isZoneless, kindOfType, takesConstants, unsized } from './kinds.ts'
import { COMPUTED } from './term.ts'

/** A `timestamp` counts as UTC. PostgreSQL would read it in the session's zone. */
export function asInstant<T extends Expression>(value: T): T {
  return isZoneless(value.type) ? { ...value, sql: sql`(${value.sql} at time zone 'UTC')`, type: datetimeType } : value
}

const castAs = <T extends Expression>(value: T, type: FieldType): T => ({
  ...value,
  sql: sql`(${value.sql}::text::${raw(kindOfType(type) === 'text' ? (citextOf(type) ?? type.storedAs ?? type.sql) : unsized(type))})`,
  type,
})

/** As a value of `type`, which is of its kind. */
export function conformed<T extends Expression>(value: T, type: FieldType | undefined): T {
  if (!type || !value.type || value.type === type) return value
  if (value.type.constants && (kindOfType(type) !== 'text' || citextOf(type))) return castAs(value, type)
  if (type.enumType !== value.type.enumType) return castAs(value, type.enumType ? type : textType)
  if (isZoneless(type) === isZoneless(value.type)) return value
  return isZoneless(type) ? { ...value, sql: sql`(${value.sql} at time zone 'UTC')`, type } : asInstant(value)
}

/** `json` has no operators, and a domain over an enum has none of the enum's. */
export function withOperators<T extends Expression>(value: T): T {
  const { storedAs, enumType } = value.type ?? {}
  if (storedAs === undefined) return value
  const base = enumType ? quoteTable(enumType) : value.type?.sql === 'jsonb' ? 'jsonb' : storedAs
  return base === storedAs ? value : { ...value, sql: sql`${value.sql}::${raw(base)}` }
}

const isText = ({ type }: Expression) => type !== undefined && kindOfType(type) === 'text'
const isCitext = ({ type }: Expression) => citextOf(type) !== undefined

/** `other` as it is to be compared with `subject`. `isOrdered` says that an enum's order counts. */
function besideField(subject: Subject, other: Subject, isOrdered: boolean): Subject {
  if (subject.type?.name === 'datetime' && other.type?.name === 'datetime')
    return isZoneless(subject.type) && subject.name !== COMPUTED ? conformed(other, subject.type) : other
  if (subject.type && other.type && !isText(subject) && takesConstants(subject.type, other.type))
    return conformed(other, subject.type)
  if (!isText(subject) || !isText(other)) return other
  if (isCitext(subject) && other.type?.constants) return castAs(other, subject.type as FieldType)
  return isOrdered && subject.type?.enumType && !other.type?.enumType ? conformed(other, subject.type) : other
}

/** Both sides of a comparison. A field stays as it is where it can, so that its index is used. */
export function comparable(given: Subject, givenOther: Subject, isOrdered: boolean): [Subject, Sql] {
  const other = besideField(given, givenOther, isOrdered)
  const subject = besideField(other, given, isOrdered)
  if (isZoneless(subject.type) !== isZoneless(other.type)) return [asInstant(subject), asInstant(other).sql]
  if (!isText(subject) || !isText(other) || subject.type?.enumType === other.type?.enumType) return [subject, other.sql]
  return [conformed(subject, textType), conformed(other, textType).sql]
}
