import { writeArray } from '../sql/wire.ts'
import { BLANK, type FieldType, Invalid, misshapen, notOfType } from './field-type.ts'

export function arrayType(item: FieldType): FieldType<unknown[]> {
  const each = (convert: ((value: unknown) => unknown) | undefined) =>
    convert &&
    ((items: unknown) => {
      if (!Array.isArray(items)) throw misshapen(items, 'a list')
      return items.map((value) => (value === null ? null : convert(value)))
    })
  return {
    name: 'array',
    sql: `${item.sql}[]`,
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
    write: (items) => writeArray(items, item.write),
    load: each(item.load),
    toJson: each(item.toJson),
    fromJson: each(item.fromJson),
  }
}
