import { writeArray } from '../sql/wire.ts'
import { type FieldType, Invalid } from './field-type.ts'

export function arrayType(item: FieldType): FieldType<unknown[]> {
  const each = (convert: ((value: unknown) => unknown) | undefined) =>
    convert && ((items: unknown) => (items as unknown[]).map((value) => (value === null ? null : convert(value))))
  return {
    name: 'array',
    sql: `${item.sql}[]`,
    item,
    cast(input, timeZone) {
      if (!Array.isArray(input)) return new Invalid('must be a list')
      const items = Array.from(input, (value) =>
        value == null ? new Invalid("can't be blank") : item.cast(value, timeZone),
      )
      const fault = items.find((value) => value instanceof Invalid)
      return fault ? new Invalid(`has an item that ${fault.message}`) : items
    },
    write: (items) => writeArray(items, item.write),
    load: each(item.load),
    toJson: each(item.toJson),
    fromJson: each(item.fromJson),
  }
}
