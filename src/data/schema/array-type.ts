import { asRead } from '../sql/as-read.ts'
import { writeArray } from '../sql/wire.ts'
import { alsoFinding, BLANK, type FieldType, Invalid, misshapen, notOfType } from './field-type.ts'

export function arrayType(item: FieldType): FieldType<unknown[]> {
  const each = (convert: ((value: unknown) => unknown) | undefined) =>
    convert &&
    ((items: unknown) => {
      if (!Array.isArray(items)) throw misshapen(items, 'a list')
      return items.map((value) => (value === null ? null : convert(value)))
    })
  const isNested = (items: unknown[]): items is unknown[][] =>
    item.sql !== 'jsonb' && !item.isStructured && items.length > 0 && items.every(Array.isArray)
  const write = (items: unknown[]): string =>
    isNested(items) ? `{${items.map(write).join(',')}}` : writeArray(items, item.write)
  const type: FieldType<unknown[]> = {
    name: 'array',
    sql: `${item.sql}[]`,
    storedAs: item.storedAs && `${item.storedAs}[]`,
    item,
    cast(input, timeZone, before) {
      if (!Array.isArray(input)) return notOfType('list', 'must be a list')
      const earlier = Array.isArray(before) ? before : []
      const items = Array.from(input, (value, at) => (value == null ? BLANK : item.cast(value, timeZone, earlier[at])))
      const fault = items.find((value) => value instanceof Invalid)
      if (!fault) return items
      const values = { ...fault.values, index: items.indexOf(fault), cause: fault.code }
      return new Invalid('item', `has an item that ${fault.message}`, values)
    },
    write,
    load: each(item.load),
    toJson: each(item.toJson),
    fromJson: each(item.fromJson),
  }
  // Another program may have stored a null among the items, or lists of them.
  function isStored(input: unknown): boolean {
    if (!Array.isArray(input)) return false
    const items = isNested(input) && asRead(input) !== input ? input.flat(6) : input
    const known = items.filter((value) => value !== null)
    return (items !== input || known.length < items.length) && !(type.cast(known, 'UTC') instanceof Invalid)
  }
  return alsoFinding(type, isStored)
}
