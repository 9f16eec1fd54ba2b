import { type FieldType, Invalid } from '../schema/field-type.ts'
import type { Link } from '../schema/link.ts'
import { fieldOf, type Schema } from '../schema/schema.ts'
import { type Data, own } from './state.ts'

/** PostgreSQL's text for a key. A stored one may be what its field would refuse, such as an unknown member of an enum. */
export function keyText(type: FieldType, given: unknown): string {
  const value = (type.comparable ?? type).cast(given, 'UTC')
  if (!(value instanceof Invalid)) return type.write(value)
  return typeof given === 'object' ? JSON.stringify(given) : String(given)
}

/** A primary key as comparable text. `undefined` if the values do not hold one. */
export function keyOf(schema: Schema, values: Data, blank: unknown = null): string | undefined {
  const parts = schema.primaryKey.map((name) => {
    const given = own(values, name)
    return given == null || given === blank ? undefined : keyText(fieldOf(schema, name).type, given)
  })
  return parts.length === 0 || parts.includes(undefined) ? undefined : JSON.stringify(parts)
}

export const ownsRows = ({ kind }: Link): boolean => kind === 'hasMany' || kind === 'hasOne'

/** Names a row together with the foreign key that holds it, so it is the same under any parent. */
export function seatOf(link: Link, key: string | undefined): string {
  return `${link.target.table} ${ownsRows(link) ? link.targetKey : `<${link.ownKey}`} ${key}`
}
