import { isPlainObject } from '../../base/json.ts'
import { remembering } from '../sql/as-read.ts'
import { readTimestamp } from '../sql/wire.ts'
import { type FieldType, Invalid, misshapen, notOfType } from './field-type.ts'
import { compareNumbers } from './number-types.ts'

/** An end that is `null` is unbounded. */
export interface Range<T> {
  lower: T | null
  upper: T | null
  /** A square bracket includes its end. Default `[)`. */
  bounds?: '[)' | '[]' | '(]' | '()' | 'empty'
}

/** By the type of the ends. */
export const RANGE_TYPES: Readonly<Record<string, string>> = {
  integer: 'int4range',
  bigint: 'int8range',
  numeric: 'numrange',
  date: 'daterange',
  timestamptz: 'tstzrange',
}

const BOUNDS: readonly unknown[] = ['[)', '[]', '(]', '()', 'empty']
const NOT_A_RANGE = notOfType('range', 'must be a range, with a lower and an upper end')
const BACKWARDS = new Invalid('backwards', 'must not end before it starts')
const RANGE = /^([[(])"?([^",]*)"?,"?([^",]*)"?([)\]])$/

const empty = (): Range<never> => ({ lower: null, upper: null, bounds: 'empty' })

function isBackwards({ name }: FieldType, lower: unknown, upper: unknown): boolean {
  if (lower === null || upper === null) return false
  return name === 'date' || name === 'datetime' ? (lower as Date) > (upper as Date) : compareNumbers(lower, upper) > 0
}

export function rangeType(bound: FieldType, sql: string): FieldType<Range<unknown>> {
  function readEnd(text: string): unknown {
    if (text === '') return null
    const value = bound.name === 'datetime' ? readTimestamp(text) : bound.name === 'integer' ? Number(text) : text
    return bound.load ? bound.load(value) : value
  }

  function read(text: string): Range<unknown> {
    if (text === 'empty') return empty()
    const [, open, lower = '', upper = '', close] = RANGE.exec(text) ?? []
    if (!open) throw misshapen(text, 'a range')
    return { lower: readEnd(lower), upper: readEnd(upper), bounds: `${open}${close}` as '[)' }
  }

  const casting = (end: FieldType) => (input: unknown, timeZone: string, before?: unknown) => {
    if (!isPlainObject(input) || Object.keys(input).some((key) => !['lower', 'upper', 'bounds'].includes(key)))
      return NOT_A_RANGE
    const bounds = input.bounds ?? '[)'
    if (!BOUNDS.includes(bounds)) return NOT_A_RANGE
    if (bounds === 'empty') return input.lower == null && input.upper == null ? empty() : NOT_A_RANGE
    const ends: unknown[] = []
    for (const field of ['lower', 'upper']) {
      const [given, earlier] = [input[field], isPlainObject(before) ? before[field] : undefined]
      // A missing end is more likely a slip than "without end".
      if (given === undefined) return NOT_A_RANGE
      const isStored = given === earlier && given !== null
      const value =
        given === null || given === ''
          ? null
          : (isStored ? (end.comparable ?? end) : end).cast(given, timeZone, earlier)
      if (value instanceof Invalid)
        return new Invalid('field', `has an end that ${value.message}`, { ...value.values, field, cause: value.code })
      ends.push(value)
    }
    const [lower, upper] = ends
    return isBackwards(bound, lower, upper) ? BACKWARDS : { lower, upper, bounds: bounds as '[)' }
  }

  const mapEnds = (convert: ((value: unknown) => unknown) | undefined) => (range: unknown) => {
    if (!isPlainObject(range)) throw misshapen(range, 'a range')
    const end = (value: unknown) => (value == null ? null : convert ? convert(value) : value)
    return { lower: end(range.lower), upper: end(range.upper), bounds: range.bounds as '[)' }
  }

  const readAgain = remembering(read)
  const type: FieldType<Range<unknown>> = {
    name: 'range',
    sql,
    storedAs: sql,
    bound,
    isStructured: true,
    cast: casting(bound),
    write({ lower, upper, bounds = '[)' }) {
      const end = (value: unknown) => (value === null ? '' : `"${bound.write(value)}"`)
      return bounds === 'empty' ? bounds : `${bounds[0]}${end(lower)},${end(upper)}${bounds[1]}`
    },
    load: (value) => readAgain(String(value)) as Range<unknown>,
    toJson: mapEnds(bound.toJson),
    fromJson: mapEnds(bound.fromJson),
  }
  return { ...type, comparable: { ...type, cast: casting(bound.comparable ?? bound) } }
}
