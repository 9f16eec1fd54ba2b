// Rows nearly always hold dates, and the engine's own formatting of them takes longer than all the rest of their JSON.

import { isoText } from './iso-text.ts'

/** Rows inside rows, as preloads nest them. It also ends a circle. */
const MAX_DEPTH = 3

/** A date that is unusual in any way is left to the engine. */
const isUsual = (date: Date) =>
  date.toJSON === Date.prototype.toJSON &&
  date.toISOString === Date.prototype.toISOString &&
  date.constructor === Date &&
  !Number.isNaN(date.getTime())

const isBare = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' &&
  value !== null &&
  Object.getPrototypeOf(value) === Object.prototype &&
  !('toJSON' in value)

/** The row that shows which columns of a list, or of one row, hold dates. */
const sampleOf = (value: unknown): unknown => (Array.isArray(value) && !('toJSON' in value) ? value[0] : value)

type Rewrite = (value: unknown) => unknown

const dateWritten: Rewrite = (value) => (value instanceof Date && isUsual(value) ? isoText(value) : value)

/** What makes copies of rows like `sample`, or of lists of them, with their dates as text. */
function rewriteFor(sample: unknown, depth: number): Rewrite | undefined {
  if (!isBare(sample) || depth > MAX_DEPTH) return undefined
  const [names, rewrites]: [string[], Rewrite[]] = [[], []]
  for (const name of Object.keys(sample)) {
    const value = sample[name]
    if (typeof value !== 'object') continue
    const rewrite = value instanceof Date ? dateWritten : rewriteFor(sampleOf(value), depth + 1)
    if (!rewrite || name === '__proto__') continue
    names.push(name)
    rewrites.push(rewrite)
  }
  if (names.length === 0) return undefined
  function inRow(row: unknown): unknown {
    if (!isBare(row)) return row
    const copy = { ...row }
    for (let index = 0; index < names.length; index++) {
      const name = names[index] as string
      const value = copy[name]
      const written = (rewrites[index] as Rewrite)(value)
      if (written !== value) copy[name] = written
    }
    return copy
  }
  return (value) => (Array.isArray(value) && !('toJSON' in value) ? value.map(inRow) : inRow(value))
}

const inList = (list: unknown): unknown => (Array.isArray(list) && rewriteFor(sampleOf(list), 0)?.(list)) || list

/** A value with the same JSON, which is quicker to write if it is a list of rows or an object that holds some. */
export function withDatesWritten(value: unknown): unknown {
  if (!isBare(value)) return inList(value)
  let result = value
  for (const name in value) {
    const item = value[name]
    const quicker = Array.isArray(item) && Object.hasOwn(value, name) && inList(item)
    if (!quicker || quicker === item) continue
    if (result === value) result = { ...value }
    result[name] = quicker
  }
  return result
}
