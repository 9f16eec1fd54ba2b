import { asFormList, bracketedKeys, defineLazy, rememberOrder, unbracketed } from '../../base/form-fields.ts'
import { Refusal } from '../../base/refusal.ts'
import type { Decode } from './charset.ts'

/** Fields by name. A repeated name gives an array, and so does `tags` when `tags[]` was sent. */
export type FieldMap = Record<string, string | string[] | undefined>

/** Fields in the order they were sent. */
export type FieldList = readonly (readonly [name: string, value: string])[]

type Field = FieldList[number]

const unreadable = new WeakSet<Field>()

/**
 * A field whose bytes do not fit the charset. Reading its value is a 400, while a request that has no use for it (a
 * tracking parameter, or a webhook that is checked by its raw bytes) goes on.
 */
export function unreadableField(name: string, cause: unknown): Field {
  if (!(cause instanceof Refusal)) throw cause
  const field: Field = [name, '']
  defineLazy(field, 1, () => {
    throw new Refusal(cause.status, `${cause.reason} The fault is in the field "${name.slice(0, 100)}".`)
  })
  unreadable.add(field)
  return field
}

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
  const fields: Field[] = []
  for (let start = 0, end = 0; start < source.length; start = end + 1) {
    end = source.indexOf('&', start)
    if (end === -1) end = source.length
    if (end === start) continue
    if (fields.length === maxFields) throw tooManyFields(maxFields)
    const pair = source.slice(start, end)
    const equals = pair.indexOf('=')
    let name = equals === -1 ? pair : pair.slice(0, equals)
    try {
      name = decodeComponent(name, decode)
      fields.push([name, equals === -1 ? '' : decodeComponent(pair.slice(equals + 1), decode)])
    } catch (error) {
      fields.push(unreadableField(name, error))
    }
  }
  return fields
}

export function tooManyFields(maxFields: number): Refusal {
  return new Refusal(400, `The request has more than the limit of ${maxFields} fields (maxFields).`)
}

/** The map has no prototype, so `__proto__` and `constructor` are names like any other. */
export function toFieldMap(fields: FieldList): FieldMap {
  const map: FieldMap = Object.create(null)
  let hasBrackets = false
  let faults: Map<string, Field> | undefined
  for (const field of fields) {
    const name = field[0]
    hasBrackets ||= name.endsWith(']')
    if (unreadable.has(field)) {
      faults = (faults ?? new Map()).set(name, field)
      continue
    }
    const earlier = map[name]
    if (earlier === undefined) map[name] = field[1]
    else if (typeof earlier === 'string') map[name] = asFormList([earlier, field[1]])
    else earlier.push(field[1])
  }
  for (const [name, field] of faults ?? []) defineLazy(map, name, () => field[1])
  if (!hasBrackets) return map
  rememberOrder(
    map,
    fields.map(([name]) => name),
  )
  addListNames(map)
  return map
}

/** Lets `tags[]` or `tags[0]` be read as `tags`. The map still lists its keys as they were sent. */
function addListNames(map: FieldMap): void {
  for (const [name, keys] of bracketedKeys(map) ?? []) {
    const steps = keys.map((key) => key.slice(name.length))
    const count = steps.filter((step) => step !== '[]').length
    // qty[42] is no list: its number would be lost.
    if (
      name in map ||
      !steps.every((step) => step === '[]' || (/^\[(0|[1-9]\d*)\]$/.test(step) && Number(step.slice(1, -1)) < count))
    )
      continue
    defineLazy(map, name, () => unbracketed(map, name, keys), false)
  }
}
