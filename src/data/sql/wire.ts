import { Adopting } from '../../base/adopting.ts'
import { KilonovaError, kindOf } from '../../base/error.ts'
import { isPlainObject } from '../../base/json.ts'
import { Endless } from '../../base/time/endless.ts'
import { isoText } from '../../base/time/iso-text.ts'
import { remembering } from './as-read.ts'
import { readJson, writeJson } from './exact-json.ts'

// Values cross to and from PostgreSQL as text, converted here, so that both drivers agree on every value.

/** PostgreSQL keeps microseconds and a Date does not. They are kept here, so a timestamp just read finds its row. */
class Precise extends Adopting {
  #time: number
  #microseconds: number

  constructor(date: Date, microseconds: number) {
    super(date)
    this.#time = date.getTime()
    this.#microseconds = microseconds
  }

  static timeOf(date: Date): number {
    return #time in date ? date.#time : date.getTime()
  }

  /** The digits past the milliseconds, unless the date has been set anew. */
  static digitsOf(date: Date): string {
    if (!(#time in date) || date.#time !== date.getTime()) return ''
    return String(date.#microseconds).padStart(3, '0').replace(/0+$/, '')
  }
}

/** A Date so many microseconds past `second`. */
export function dateAt(second: number, microseconds: number): Date {
  const extra = microseconds % 1000
  const date = new Date(second + (microseconds - extra) / 1000)
  new Precise(date, extra)
  return date
}

/** The time that a date had when the database gave it. */
export const timeAsRead: (date: Date) => number = Precise.timeOf

/** A Date for `time`, which remembers the digits of `fraction` past the third. */
export function preciseDate(time: number, fraction: string): Date {
  return dateAt(time, digitsAt(fraction.padEnd(6, '0'), 0, 6))
}

export function writeDate(date: Date): string {
  if (date instanceof Endless) return date.toJSON()
  const [iso, extra] = [isoText(date), Precise.digitsOf(date)]
  const text = extra ? `${iso.slice(0, -1)}${extra}Z` : iso
  if (iso.length === 24 && !iso.startsWith('0000')) return text
  // PostgreSQL takes neither a signed year nor a year 0.
  const year = date.getUTCFullYear()
  const rest = text.slice(text.indexOf('-', 1))
  return year > 0 ? `${year}${rest}` : `${String(1 - year).padStart(4, '0')}${rest} BC`
}

const TIMESTAMP =
  /^(\d+)-(\d\d)-(\d\d)[ T](\d\d):(\d\d):(\d\d)(?:\.(\d+))?(?:Z|([+-])(\d\d)(?::(\d\d))?(?::(\d\d))?)?( BC)?$/

function digitsAt(text: string, start: number, end: number): number {
  let number = 0
  for (let index = start; index < end; index++) number = number * 10 + text.charCodeAt(index) - 0x30
  return number
}

/** A timestamp without a zone is read as UTC. `infinity` and years past 275760 have no Date, and stay text. */
export function readTimestamp(text: string): Date | string {
  const parts = TIMESTAMP.exec(text)
  if (!parts) return text
  const number = (index: number) => Number(parts[index] ?? 0)
  const day = new Date(0).setUTCFullYear(parts[12] ? 1 - number(1) : number(1), number(2) - 1, number(3))
  const offset = (parts[8] === '-' ? -1 : 1) * (number(9) * 3600 + number(10) * 60 + number(11))
  const date = preciseDate(day + (number(4) * 3600 + number(5) * 60 + number(6) - offset) * 1000, parts[7] ?? '')
  return Number.isNaN(date.getTime()) ? text : date
}

export function readInt8(text: string): number | bigint {
  const number = Number(text)
  return Number.isSafeInteger(number) ? number : BigInt(text)
}

/** In the hex format, or in the older one that `bytea_output = 'escape'` chooses. */
function readBytes(text: string): Buffer {
  if (text.startsWith('\\x')) return Buffer.from(text.slice(2), 'hex')
  const bytes = Buffer.alloc(text.length)
  let length = 0
  for (let index = 0; index < text.length; index++) {
    if (text[index] !== '\\' || text[++index] === '\\') bytes[length++] = text.charCodeAt(index)
    else {
      bytes[length++] = Number.parseInt(text.slice(index, index + 3), 8)
      index += 2
    }
  }
  return bytes.subarray(0, length)
}

export function writeBytes(bytes: Uint8Array): string {
  return `\\x${Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength).toString('hex')}`
}

const NEEDS_ESCAPE = /["\\]/

export function writeArray<T>(items: readonly (T | null)[], write: (item: T) => string): string {
  let text = ''
  for (const item of items) {
    const written = item === null ? null : write(item)
    text +=
      written === null ? ',NULL' : `,"${NEEDS_ESCAPE.test(written) ? written.replace(/["\\]/g, '\\$&') : written}"`
  }
  return `{${text.slice(1)}}`
}

/** The index of the quote that closes the item which opens at `start`. */
function closingQuote(text: string, start: number): number {
  let index = start + 1
  while (index < text.length && text[index] !== '"') index += text[index] === '\\' ? 2 : 1
  return index
}

export const arrayReader = (read: Reader): Reader => remembering((text) => readArray(text, read))

function readArray(text: string, read: (item: string) => unknown): unknown[] {
  const open: unknown[][] = [[]]
  for (let index = text.indexOf('{'); index < text.length; index++) {
    const character = text[index]
    if (character === '{') open.push([])
    else if (character === '}') open.at(-2)?.push(open.pop())
    else if (character === '"') {
      const end = closingQuote(text, index)
      open.at(-1)?.push(read(text.slice(index + 1, end).replace(/\\(.)/gs, '$1')))
      index = end
    } else if (character !== ',') {
      const start = index
      while (index + 1 < text.length && text[index + 1] !== ',' && text[index + 1] !== '}') index++
      const item = text.slice(start, index + 1)
      open.at(-1)?.push(item === 'NULL' ? null : read(item))
    }
  }
  return open[0]?.[0] as unknown[]
}

/** For a value in `sql`, where no field says what its type is. */
export function writeValue(value: unknown): string {
  if (typeof value === 'string') {
    if (value.isWellFormed()) return value
    throw new KilonovaError(
      'KN_BAD_VALUE',
      'A string in sql`…` has a lone surrogate, which would be stored as another character.',
    )
  }
  if (typeof value === 'number' || typeof value === 'bigint' || typeof value === 'boolean') return String(value)
  if (value instanceof Date && !Number.isNaN(value.getTime())) return writeDate(value)
  if (value instanceof Uint8Array) return writeBytes(value)
  if (Array.isArray(value))
    return value.some(Array.isArray) ? `{${value.map(writeValue).join(',')}}` : writeArray(value, writeValue)
  if (isPlainObject(value)) return writeJson(value, 'strings')
  throw new KilonovaError(
    'KN_BAD_VALUE',
    `A value in sql\`…\` is ${kindOf(value)} that cannot be sent. For NULL, pass null.`,
  )
}

type Reader = (text: string) => unknown

const asText: Reader = (text) => text
const asJson = remembering(readJson)

/** Each type's id, its array type's id, and its reader. Any other type stays text. */
const TYPES: readonly [number, number, Reader][] = [
  [16, 1000, (text) => text === 't'],
  [17, 1001, readBytes],
  [19, 1003, asText],
  [20, 1016, readInt8],
  [21, 1005, Number],
  [23, 1007, Number],
  [25, 1009, asText],
  [26, 1028, Number],
  [114, 199, asJson],
  [700, 1021, Number],
  [701, 1022, Number],
  [1042, 1014, asText],
  [1043, 1015, asText],
  [1082, 1182, asText],
  [1114, 1115, readTimestamp],
  [1184, 1185, readTimestamp],
  [1700, 1231, asText],
  [2950, 2951, asText],
  [3802, 3807, asJson],
]

export const READERS: Readonly<Record<number, Reader>> = Object.fromEntries(
  TYPES.flatMap(([id, arrayId, read]) => [
    [id, read],
    [arrayId, arrayReader(read)],
  ]),
)
