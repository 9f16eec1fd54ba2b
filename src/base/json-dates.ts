// Rows nearly always hold dates, and the engine's own formatting of them takes longer than all the rest of their JSON.

const two = (number: number) => (number < 10 ? `0${number}` : number)

/** As `toISOString`. Any other value, and a date that is unusual in any way, is left to the engine. */
function written(value: unknown): unknown {
  if (!(value instanceof Date) || value.toJSON !== Date.prototype.toJSON || value.constructor !== Date) return value
  const year = value.getUTCFullYear()
  if (!(year >= 1000 && year <= 9999)) return value
  const time = `${two(value.getUTCHours())}:${two(value.getUTCMinutes())}:${two(value.getUTCSeconds())}`
  return `${year}-${two(value.getUTCMonth() + 1)}-${two(value.getUTCDate())}T${time}.${String(value.getUTCMilliseconds()).padStart(3, '0')}Z`
}

const isBare = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' &&
  value !== null &&
  Object.getPrototypeOf(value) === Object.prototype &&
  !('toJSON' in value)

/** For a list of rows, copies with their dates as text. The first row says which columns to look at. */
function inList(list: unknown): unknown {
  if (!Array.isArray(list) || 'toJSON' in list || !isBare(list[0])) return list
  const names = Object.keys(list[0]).filter((name) => list[0][name] instanceof Date)
  if (names.length === 0) return list
  return list.map((row) => {
    if (!isBare(row)) return row
    const copy = { ...row }
    for (const name of names) if (copy[name] instanceof Date) copy[name] = written(copy[name])
    return copy
  })
}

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
