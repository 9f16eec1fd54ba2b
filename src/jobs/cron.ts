// When a cron pattern next comes round. croner reads it as a plain calendar, and changes of the clock are settled here.
import { Cron } from 'croner'
import { KilonovaError, messageOf } from '../base/error.ts'
import { DAY_MS } from '../base/time/calendar.ts'
import { checkTimeZone, instantAt, offsetAt } from '../base/time/time-zone.ts'

/** The first instant of a schedule that is later than `after`, or `Infinity`. */
export type NextSlot = (after: number) => number

const HOUR_MS = 3_600_000

/** Clock times are given as if they were UTC. */
function calendarOf(pattern: string): NextSlot {
  const refuse = (reason: string) =>
    new KilonovaError('KN_BAD_OPTION', `"${pattern}" is not a cron pattern such as "30 2 * * *": ${reason}`)
  // croner would take a text with a colon for one date.
  if (typeof pattern !== 'string' || pattern.includes(':')) throw refuse('it has five fields, or six with seconds.')
  let next: NextSlot
  try {
    const cron = new Cron(pattern, { utcOffset: 0 })
    next = (after) => cron.nextRun(new Date(after))?.getTime() ?? Infinity
    if (next(0) < Infinity) return next
  } catch (error) {
    throw refuse(messageOf(error))
  }
  throw refuse('no day matches it.')
}

/** The first instant up to `until` at which the zone's offset is no longer that at `from`. */
function changeBetween(from: number, until: number, timeZone: string): number | undefined {
  const offset = offsetAt(from, timeZone)
  let [low, high] = [from, from]
  while (offsetAt(high, timeZone) === offset) {
    if (high >= until) return undefined
    ;[low, high] = [high, Math.min(until, high + 7 * DAY_MS)]
  }
  while (high - low > 1) {
    const middle = Math.floor((low + high) / 2)
    if (offsetAt(middle, timeZone) === offset) low = middle
    else high = middle
  }
  return high
}

/** Whenever the clock shows a matching time: twice in a repeated hour, and not in a skipped one. */
function byTheClock(next: NextSlot, timeZone: string, after: number, from = after): number {
  const offset = offsetAt(from, timeZone)
  const slot = next(after + offset) - offset
  const change = slot < Infinity ? changeBetween(from, slot, timeZone) : undefined
  return change === undefined ? slot : byTheClock(next, timeZone, change - 1, change)
}

/** Each matching time once. A repeated one counts the first time, and a skipped one as if the clock had not changed. */
function onceEach(next: NextSlot, timeZone: string, after: number): number {
  const offsets = [after - DAY_MS, after].map((instant) => offsetAt(instant, timeZone))
  let best = Infinity
  for (let clock = next(after + Math.min(...offsets)); clock < Infinity; clock = next(clock)) {
    const usual = instantAt(clock, timeZone)
    const instant = usual ?? clock - offsetAt(clock - DAY_MS, timeZone)
    if (instant > after) best = Math.min(best, instant)
    // A skipped time may have moved past one that comes later on the clock.
    if (usual !== undefined && instant > after) break
  }
  return best
}

export function slotsOf(pattern: string, timeZone: string): NextSlot {
  const next = calendarOf(pattern)
  checkTimeZone(timeZone)
  const day = Math.floor(next(DAY_MS - 1) / DAY_MS) * DAY_MS
  const hours = Array.from({ length: 24 }, (_, hour) => day + hour * HOUR_MS)
  const isHourly = hours.every((start) => next(start - 1) < start + HOUR_MS)
  return (after) => (isHourly ? byTheClock(next, timeZone, after) : onceEach(next, timeZone, after))
}
