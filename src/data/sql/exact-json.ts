// JSON from the database may hold numbers with more digits than JavaScript's. A whole one is read as a bigint. Any other
// is read as the nearest number, and its object or list remembers the digits, so that saving it again loses none.
import { Adopting } from '../../base/adopting.ts'

type Container = Record<string, unknown>

class Spelt extends Adopting {
  #digits = new Map<string, string>()

  static of(value: unknown): Map<string, string> | undefined {
    return isContainer(value) && #digits in value ? value.#digits : undefined
  }

  static for(value: object): Map<string, string> {
    return Spelt.of(value) ?? new Spelt(value).#digits
  }
}

const isContainer = (value: unknown): value is Container => typeof value === 'object' && value !== null

const MAY_BE_LONG = /\d[\d.]{15}/
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g
/** Stands before a number's digits while they pass as a string. No jsonb string can start so. */
const MARK = '\0\ud800'
const WRITTEN_MARK = JSON.stringify(MARK).slice(0, -1)
const MARKED = /"\\u0000\\ud800([^"]*)"/g

const significant = (number: string) => number.replace(/e.*|[-.]/gi, '').replace(/^0+|0+$/g, '')
const isRounded = (token: string) => token[0] !== '"' && significant(token) !== significant(String(Number(token)))
const toValue = (digits: string) => (/^-?\d+$/.test(digits) ? BigInt(digits) : Number(digits))

export function readJson(text: string): unknown {
  if (!MAY_BE_LONG.test(text)) return JSON.parse(text)
  const marked = text.replace(STRING_OR_NUMBER, (token) => (isRounded(token) ? `${WRITTEN_MARK}${token}"` : token))
  if (marked.length === text.length) return JSON.parse(text)
  return JSON.parse(marked, function (this: object, key, value: unknown) {
    // Whatever holds such a number, at any depth, is marked too.
    if (Spelt.of(value)) Spelt.for(this)
    if (typeof value !== 'string' || !value.startsWith(MARK)) return value
    Spelt.for(this).set(key, value.slice(MARK.length))
    return toValue(value.slice(MARK.length))
  })
}

/** The digits that `container[key]` was read from, if it still has that value and they say more than it does. */
export function digitsOf(container: object, key: string): string | undefined {
  const digits = Spelt.of(container)?.get(key)
  return digits !== undefined && toValue(digits) === (container as Container)[key] ? digits : undefined
}

/** Lets `after`, which may be an edited copy of `before`, remember the same digits. */
export function keepDigits(before: unknown, after: unknown): void {
  if (before === after || !Spelt.of(before) || !isContainer(after) || !isContainer(before)) return
  for (const key of Object.keys(after)) {
    const digits = digitsOf(before, key)
    if (digits !== undefined && before[key] === after[key] && Object.isExtensible(after))
      Spelt.for(after).set(key, digitsOf(after, key) ?? digits)
    keepDigits(before[key], after[key])
  }
}

/** `bigints` says how to write one past 2^53 that was not read from JSON. */
export function writeJson(value: unknown, bigints: 'numbers' | 'strings' = 'numbers'): string {
  let isMarked = false
  const text = JSON.stringify(value, function (this: object, key, item: unknown) {
    if (typeof item !== 'number' && typeof item !== 'bigint') return item
    const isLarge = typeof item === 'bigint' && !Number.isSafeInteger(Number(item))
    const digits = digitsOf(this, key) ?? (isLarge && bigints === 'numbers' ? item : undefined)
    if (digits === undefined) return typeof item === 'bigint' ? String(item) : item
    isMarked = true
    return MARK + digits
  })
  return isMarked ? text.replace(MARKED, '$1') : text
}
