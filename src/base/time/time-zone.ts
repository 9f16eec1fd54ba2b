import { KilonovaError } from '../error.ts'
import { DAY_MS } from './calendar.ts'

// Building a formatter costs about a millisecond. The key is a valid zone's name, so the cache is bounded.
const formatters = new Map<string, Intl.DateTimeFormat>()

function formatter(timeZone: string): Intl.DateTimeFormat {
  let found = formatters.get(timeZone)
  if (!found) {
    found = new Intl.DateTimeFormat('en-US', { timeZone, timeZoneName: 'longOffset' })
    formatters.set(timeZone, found)
  }
  return found
}

export function checkTimeZone(timeZone: string): string {
  try {
    if (timeZone !== 'UTC') formatter(timeZone)
    return timeZone
  } catch {
    throw new KilonovaError(
      'KN_BAD_OPTION',
      `"${timeZone}" is not a time zone. Use an IANA name, such as Europe/Berlin.`,
    )
  }
}

/** How far the zone's clocks are ahead of UTC at an instant, in milliseconds. */
export function offsetAt(instant: number, timeZone: string): number {
  if (timeZone === 'UTC') return 0
  const [, sign, hours = 0, minutes = 0, seconds = 0] =
    /GMT([+-])(\d+):(\d+)(?::(\d+))?/.exec(formatter(timeZone).format(instant)) ?? []
  return (sign === '-' ? -1000 : 1000) * (Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds))
}

/**
 * The instant at which the zone's clocks show `clock` (given as if it were UTC); `undefined` for a time that a clock
 * change skips. Of a time that one repeats, it is the earlier, unless `near` lies in that hour's second pass.
 */
export function instantAt(clock: number, timeZone: string, near?: number): number | undefined {
  const [first, second] = [clock - DAY_MS, clock + DAY_MS]
    .map((nearby) => clock - offsetAt(nearby, timeZone))
    .filter((instant) => instant + offsetAt(instant, timeZone) === clock)
  if (first === undefined || second === undefined || near === undefined) return first
  return Math.abs(near - second) < second - first && offsetAt(near, timeZone) === clock - second ? second : first
}

/** ISO 8601 in the zone, such as `2026-03-01T09:30:00+01:00`. */
export function formatInZone(date: Date, timeZone: string): string {
  const offset = offsetAt(date.getTime(), timeZone)
  const clock = new Date(date.getTime() + offset).toISOString().replace(/(\.000)?Z$/, '')
  if (offset === 0) return `${clock}Z`
  return `${clock}${offset < 0 ? '-' : '+'}${new Date(Math.abs(offset)).toISOString().slice(11, 16)}`
}
