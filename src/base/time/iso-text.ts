import { DAY_MS, dateAfter, daysAt } from './calendar.ts'

const [FIRST_DAY, LAST_DAY] = [daysAt(1000, 1, 1), daysAt(9999, 12, 31)]
const [DASH, COLON, DOT, T, Z] = [0x2d, 0x3a, 0x2e, 0x54, 0x5a]

/** The character code of one digit of a number: its tens for `place` 10. */
const digit = (number: number, place: number) => 0x30 + (((number / place) | 0) % 10)

/** As `toISOString`, in a fraction of its time. */
export function isoText(date: Date): string {
  const time = date.getTime()
  const days = Math.floor(time / DAY_MS)
  if (!(days >= FIRST_DAY && days <= LAST_DAY)) return date.toISOString()
  const { year, month, day } = dateAfter(days | 0)
  const ms = (time - days * DAY_MS) | 0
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
