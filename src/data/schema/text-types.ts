import { isPlainObject } from '../../base/json.ts'
import { keepDigits, writeJson } from '../sql/exact-json.ts'
import { writeBytes } from '../sql/wire.ts'
import { type FieldType, Invalid, notAmong, notOfType } from './field-type.ts'

/** PostgreSQL refuses NUL, and a lone surrogate would be stored as U+FFFD. */
const isStorable = (text: string) => !text.includes('\0') && text.isWellFormed()
const UNSTORABLE = new Invalid('character', 'contains a character that cannot be stored')

export const textType: FieldType<string> = {
  name: 'text',
  sql: 'text',
  cast: (input) =>
    typeof input !== 'string' ? notOfType('text', 'must be text') : isStorable(input) ? input : UNSTORABLE,
  write: (value) => value,
}

export function stringType(max: number): FieldType<string> {
  return {
    ...textType,
    name: 'string',
    sql: `varchar(${max})`,
    comparable: textType,
    cast(input, timeZone) {
      const text = textType.cast(input, timeZone)
      // The column counts code points, of which each takes one or two UTF-16 units.
      const fits = text instanceof Invalid || text.length <= max || (text.length <= 2 * max && [...text].length <= max)
      return fits ? text : new Invalid('max_length', `should be at most ${max} character(s)`, { max })
    },
  }
}

function unpadded(text: string): string {
  let end = text.length
  while (text[end - 1] === ' ') end--
  return text.slice(0, end)
}

/** The column pads its values with spaces, which mean nothing to it. */
export function charType(length: number): FieldType<string> {
  const type = stringType(length)
  return {
    ...type,
    storedAs: `character(${length})`,
    cast: (input, timeZone) => type.cast(typeof input === 'string' ? unpadded(input) : input, timeZone),
    load: (value) => unpadded(String(value)),
  }
}

export const citextType: FieldType<string> = { ...textType, storedAs: 'citext', extension: 'citext' }

export const tsvectorType: FieldType<string> = { ...textType, name: 'tsvector', sql: 'tsvector', storedAs: 'tsvector' }

export function enumType<T extends string>(values: readonly T[]): FieldType<T> {
  return {
    name: 'enum',
    sql: 'text',
    values,
    cast: (input) =>
      values.find((value) => value === input) ??
      values.find((value) => typeof input === 'string' && value === input.trim()) ??
      notAmong(values),
    write: (value) => value,
  }
}

export const uuidType: FieldType<string> = {
  name: 'uuid',
  sql: 'uuid',
  cast(input) {
    const text = typeof input === 'string' ? input.trim().toLowerCase() : ''
    return /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/.test(text) ? text : notOfType('uuid', 'must be a UUID')
  },
  write: (value) => value,
}

const BOOLEANS = new Map([
  ...['true', '1', 'on', 'yes'].map((word) => [word, true] as const),
  ...['false', '0', 'off', 'no'].map((word) => [word, false] as const),
])

export const booleanType: FieldType<boolean> = {
  name: 'boolean',
  sql: 'boolean',
  cast(input) {
    if (typeof input === 'boolean') return input
    const word = typeof input === 'string' || typeof input === 'number' ? String(input).trim().toLowerCase() : ''
    return BOOLEANS.get(word) ?? notOfType('boolean', 'must be true or false')
  },
  write: String,
}

export const bytesType: FieldType<Uint8Array> = {
  name: 'bytes',
  sql: 'bytea',
  cast(input) {
    if (input instanceof Uint8Array) return input
    const isBase64 =
      typeof input === 'string' && /^[\w+/-]*={0,2}$/.test(input) && input.replace(/=+$/, '').length % 4 !== 1
    return isBase64 ? Buffer.from(input, 'base64') : notOfType('bytes', 'must be base64')
  },
  write: writeBytes,
  toJson: (value) => Buffer.from(value).toString('base64'),
  fromJson: (stored) => Buffer.from(String(stored), 'base64'),
}

const MAX_JSON_DEPTH = 512

function jsonFault(value: unknown, depth: number): Invalid | undefined {
  if (typeof value === 'string') return isStorable(value) ? undefined : UNSTORABLE
  if (value === null || typeof value === 'boolean' || Number.isFinite(value)) return undefined
  // A smaller one would come back as a number.
  if (typeof value === 'bigint' && !Number.isSafeInteger(Number(value))) return undefined
  if (depth === MAX_JSON_DEPTH) return new Invalid('max_depth', 'is nested too deeply', { max: MAX_JSON_DEPTH })
  if (!Array.isArray(value) && !isPlainObject(value)) return notOfType('json', 'must be JSON')
  for (const [key, item] of Object.entries(value)) {
    const fault = isStorable(key) ? item === undefined || jsonFault(item, depth + 1) : UNSTORABLE
    if (fault instanceof Invalid) return fault
  }
  return undefined
}

export const jsonbType: FieldType = {
  name: 'jsonb',
  sql: 'jsonb',
  cast(input, _timeZone, before) {
    keepDigits(before, input)
    return jsonFault(input, 0) ?? input
  },
  write: (value) => writeJson(value),
}
