import { Refusal } from '../base/refusal.ts'
import type { Decode } from './charset.ts'

/** Fields by name. A repeated name gives an array. */
export type FieldMap = Record<string, string | string[] | undefined>

/** Fields in the order they were sent. */
export type FieldList = readonly (readonly [name: string, value: string])[]

const NEEDS_DECODING = /[%+\x80-\xff]/

function hexDigit(code: number): number {
  if (code >= 0x30 && code <= 0x39) return code - 0x30
  const lower = code | 0x20
  return lower >= 0x61 && lower <= 0x66 ? lower - 0x57 : Number.NaN
}

function decodeComponent(component: string, decode: Decode): string {
  if (!NEEDS_DECODING.test(component)) return component
  const bytes = Buffer.allocUnsafe(component.length)
  let length = 0
  for (let index = 0; index < component.length; index++) {
    const code = component.charCodeAt(index)
    // A "%" without two hex digits stays as it is, as in a browser.
    const escaped =
      code === 0x25
        ? hexDigit(component.charCodeAt(index + 1)) * 16 + hexDigit(component.charCodeAt(index + 2))
        : Number.NaN
    if (escaped >= 0) index += 2
    bytes[length++] = escaped >= 0 ? escaped : code === 0x2b ? 0x20 : code
  }
  return decode(bytes.subarray(0, length))
}

/**
 * Parses `application/x-www-form-urlencoded` bytes, given one per character. `URLSearchParams` would do, but that it
 * has no field limit, reads UTF-8 only, and turns what it cannot read into U+FFFD.
 */
export function parseUrlencoded(source: string, decode: Decode, maxFields: number): FieldList {
  const fields: [string, string][] = []
  for (let start = 0, end = 0; start < source.length; start = end + 1) {
    end = source.indexOf('&', start)
    if (end === -1) end = source.length
    if (end === start) continue
    if (fields.length === maxFields) throw tooManyFields(maxFields)
    const pair = source.slice(start, end)
    const equals = pair.indexOf('=')
    fields.push(
      equals === -1
        ? [decodeComponent(pair, decode), '']
        : [decodeComponent(pair.slice(0, equals), decode), decodeComponent(pair.slice(equals + 1), decode)],
    )
  }
  return fields
}

export function tooManyFields(maxFields: number): Refusal {
  return new Refusal(400, `The request has more than the limit of ${maxFields} fields (maxFields).`)
}

/** The map has no prototype, so `__proto__` and `constructor` are names like any other. */
export function toFieldMap(fields: FieldList): FieldMap {
  const map: FieldMap = Object.create(null)
  for (const [name, value] of fields) {
    const earlier = map[name]
    if (earlier === undefined) map[name] = value
    else if (typeof earlier === 'string') map[name] = [earlier, value]
    else earlier.push(value)
  }
  return map
}
