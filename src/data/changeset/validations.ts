import { KilonovaError } from '../../base/error.ts'
import { checkOptions } from '../../base/options.ts'
import { BLANK, type FieldType, Invalid } from '../schema/field-type.ts'
import { compareNumbers } from '../schema/number-types.ts'
import { fieldOf } from '../schema/schema.ts'
import { type ChangeState, currentValue, hasError, own, withError } from './state.ts'

export interface Message {
  /** Replaces the standard message. */
  message?: string
}

export interface LengthRule extends Message {
  min?: number
  max?: number
  is?: number
}

type Bound = number | bigint | string

export interface NumberRule extends Message {
  min?: Bound
  max?: Bound
  greaterThan?: Bound
  lessThan?: Bound
}

function isBlank(state: ChangeState, name: string): boolean {
  if (state.schema.associations.has(name)) {
    const held = state.associations.get(name)?.children ?? own(state.data, name)
    return held == null || (Array.isArray(held) && held.length === 0)
  }
  const value = currentValue(state, name)
  // What the database will fill in is not missing.
  if (value === undefined) return state.schema.fields.get(name)?.default === undefined
  return value === null || (typeof value === 'string' && value.trim() === '')
}

/** The words that a rule was given in place of its own. */
export function messageIn(rule: string, options: Message = {}): string | undefined {
  checkOptions(`${rule}()`, options, ['message'])
  return options.message
}

export function requireFields(state: ChangeState, names: readonly string[], message?: string): ChangeState {
  const fault = BLANK.saying(message)
  return names.reduce(
    (next, name) => (isBlank(next, name) && !hasError(next, name) ? withError(next, name, fault) : next),
    state,
  )
}

/** As `requireFields`, for those of the fields that were sent or changed. */
export function refuseBlanks(state: ChangeState, names: readonly string[], message?: string): ChangeState {
  const { schema, changes, params, permitted } = state
  const isSent = (name: string) => changes.has(name) || (permitted.includes(name) && own(params, name) !== undefined)
  return requireFields(
    state,
    names.filter((name) => fieldOf(schema, name) && isSent(name)),
    message,
  )
}

/** Whether `given` is `value`, which has been cast, in any spelling that the type reads. */
export function isSameValue(type: FieldType, given: unknown, value: unknown): boolean {
  if (given === value) return true
  const cast = given == null ? BLANK : type.cast(given, 'UTC')
  if (cast instanceof Invalid) return false
  return type.name === 'decimal' ? compareNumbers(cast, value) === 0 : type.write(cast) === type.write(value)
}

let graphemes: Intl.Segmenter | undefined
const SEGMENTER_WINDOW = 512

/** Characters as people count them, up to `limit`. */
function countCharacters(text: string, limit: number): number {
  // Below U+0300 nothing combines, except a carriage return with its line feed.
  if (!/\r|[^\0-\u02ff]/.test(text)) return text.length
  graphemes ??= new Intl.Segmenter('en', { granularity: 'grapheme' })
  let count = 0
  // Each step of the segmenter costs time in proportion to its whole input, so it gets one window at a time.
  for (let start = 0, size = SEGMENTER_WINDOW; count <= limit; ) {
    const end = start + size + (/[\ud800-\udbff]/.test(text.charAt(start + size - 1)) ? 1 : 0)
    let last = 0
    let steps = 0
    for (const { index } of graphemes.segment(text.slice(start, end))) {
      last = index
      // A window that had to grow around one enormous character is left as soon as that character ends.
      if (++steps === 2 && size > SEGMENTER_WINDOW) break
    }
    if (end >= text.length && (steps < 2 || size === SEGMENTER_WINDOW)) return count + steps
    // The window's last character may go on past it, so the next window starts there.
    count += steps - 1
    start += last
    size = last === 0 ? size * 2 : SEGMENTER_WINDOW
  }
  return count
}

export function lengthFault(
  value: string | ArrayLike<unknown>,
  { min, max, is, message }: LengthRule,
): Invalid | undefined {
  const isText = typeof value === 'string'
  const length = isText ? countCharacters(value, Math.max(min ?? 0, max ?? 0, is ?? 0)) : value.length
  const fault = (kind: string, bound: string, values: Record<string, number>) =>
    isText
      ? new Invalid(`${kind}_length`, message ?? `should be ${bound} character(s)`, values)
      : new Invalid(`${kind}_items`, message ?? `should have ${bound} item(s)`, values)
  if (is !== undefined && length !== is) return fault('exact', String(is), { is })
  if (min !== undefined && length < min) return fault('min', `at least ${min}`, { min })
  return max !== undefined && length > max ? fault('max', `at most ${max}`, { max }) : undefined
}

/** Counts the rows that a changed association will have. */
export function limitChildren(state: ChangeState, name: string, rule: LengthRule): ChangeState {
  const change = state.associations.get(name)
  if (!change) {
    if (state.untouched.includes(name) || hasError(state, name)) return state
    throw new KilonovaError(
      'KN_BAD_QUERY',
      `length('${name}') has nothing to count yet. Call it after castAssoc() or putAssoc().`,
    )
  }
  const length = change.children.length + (change.onReplace === 'keep' ? change.omitted.length : 0)
  const fault = lengthFault({ length }, rule)
  return fault ? withError(state, name, fault) : state
}

const BOUNDS = [
  ['min', 'min', 'greater than or equal to', (order: number) => order >= 0],
  ['max', 'max', 'less than or equal to', (order: number) => order <= 0],
  ['greaterThan', 'greater_than', 'greater than', (order: number) => order > 0],
  ['lessThan', 'less_than', 'less than', (order: number) => order < 0],
] as const

export function numberFault(value: unknown, rule: NumberRule): Invalid | undefined {
  for (const [option, code, words, holds] of BOUNDS) {
    const bound = rule[option]
    if (bound === undefined || holds(compareNumbers(value, bound))) continue
    const values = { [option]: typeof bound === 'bigint' ? String(bound) : bound }
    return new Invalid(code, rule.message ?? `must be ${words} ${bound}`, values)
  }
  return undefined
}
