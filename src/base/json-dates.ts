// Rows nearly always hold dates, and the engine's own formatting of them takes longer than all the rest of their JSON.

const DAY_MS = 86_400_000
const [DASH, COLON, DOT, T, Z] = [0x2d, 0x3a, 0x2e, 0x54, 0x5a]

/** The character code of one digit of a number: its tens for `place` 10. */
const digit = (number: number, place: number) => 0x30 + (((number / place) | 0) % 10)

/** As `toISOString`. Any other value, and a date that is unusual in any way, is left to the engine. */
function written(value: unknown): unknown {
  if (!(value instanceof Date) || value.toJSON !== Date.prototype.toJSON || value.constructor !== Date) return value
  const year = value.getUTCFullYear()
  if (!(year >= 1000 && year <= 9999)) return value
  const month = value.getUTCMonth() + 1
  const day = value.getUTCDate()
  const time = value.getTime()
  const ms = (time - Math.floor(time / DAY_MS) * DAY_MS) | 0
  const hour = (ms / 3_600_000) | 0
  const minute = ((ms / 60_000) | 0) % 60
  const second = ((ms / 1000) | 0) % 60
  // In one piece: a joined string would be copied again before it is written.
  // biome-ignore format: laid out as the date reads
  return String.fromCharCode(
    digit(year, 1000), digit(year, 100), digit(year, 10), digit(year, 1), DASH,
    digit(month, 10), digit(month, 1), DASH,
    digit(day, 10), digit(day, 1), T,
    digit(hour, 10), digit(hour, 1), COLON,
    digit(minute, 10), digit(minute, 1), COLON,
    digit(second, 10), digit(second, 1), DOT,
    digit(ms, 100), digit(ms, 10), digit(ms, 1), Z,
  )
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
