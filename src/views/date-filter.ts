import { KilonovaError } from '../base/error.ts'
import { Endless } from '../base/time/endless.ts'
import { isoText } from '../base/time/iso-text.ts'
import { offsetAt } from '../base/time/time-zone.ts'

const MONTHS = 'January February March April May June July August September October November December'.split(' ')
const DAYS = 'Sunday Monday Tuesday Wednesday Thursday Friday Saturday'.split(' ')

/** Each reads a Date whose UTC fields show the zone's clock. A number comes with its width and padding. */
const DIRECTIVES: Readonly<Record<string, (clock: Date) => string | [number, number, string?]>> = {
  Y: (clock) => [clock.getUTCFullYear(), 4],
  y: (clock) => [clock.getUTCFullYear() % 100, 2],
  m: (clock) => [clock.getUTCMonth() + 1, 2],
  B: (clock) => MONTHS[clock.getUTCMonth()] ?? '',
  b: (clock) => MONTHS[clock.getUTCMonth()]?.slice(0, 3) ?? '',
  d: (clock) => [clock.getUTCDate(), 2],
  e: (clock) => [clock.getUTCDate(), 2, ' '],
  A: (clock) => DAYS[clock.getUTCDay()] ?? '',
  a: (clock) => DAYS[clock.getUTCDay()]?.slice(0, 3) ?? '',
  H: (clock) => [clock.getUTCHours(), 2],
  I: (clock) => [clock.getUTCHours() % 12 || 12, 2],
  l: (clock) => [clock.getUTCHours() % 12 || 12, 2, ' '],
  M: (clock) => [clock.getUTCMinutes(), 2],
  S: (clock) => [clock.getUTCSeconds(), 2],
  L: (clock) => [clock.getUTCMilliseconds(), 3],
  p: (clock) => (clock.getUTCHours() < 12 ? 'AM' : 'PM'),
  P: (clock) => (clock.getUTCHours() < 12 ? 'am' : 'pm'),
  F: (clock) => isoText(clock).slice(0, 10),
  T: (clock) => isoText(clock).slice(11, 19),
  R: (clock) => isoText(clock).slice(11, 16),
  '%': () => '%',
}

function toInstant(value: unknown): number {
  if (value instanceof Date) return value instanceof Endless ? Number.NaN : value.getTime()
  if (value === 'now' || value === 'today') return Date.now()
  if (typeof value === 'number') return value * 1000
  // Date.parse reads a time without an offset in the machine's zone, so that is not accepted.
  return typeof value === 'string' && /^\d{4}-\d\d-\d\d($|T.*(Z|[+-]\d\d:\d\d)$)/.test(value)
    ? Date.parse(value)
    : Number.NaN
}

interface Moment {
  readonly instant: number
  readonly offset: number
  readonly clock: Date
  readonly timeZone: string
}

function directive(flag: string, letter: string, { instant, offset, clock, timeZone }: Moment): string {
  if (letter === 'Z') return timeZone
  if (letter === 's') return String(Math.floor(instant / 1000))
  if (letter === 'z')
    return (offset < 0 ? '-' : '+') + new Date(Math.abs(offset)).toISOString().slice(11, 16).replace(':', flag)
  if (letter === '\n' || letter === '\r') return `%${flag}${letter}`
  const part = DIRECTIVES[letter]?.(clock)
  if (part === undefined) {
    throw new KilonovaError(
      'KN_VIEW',
      `The date filter has no %${flag}${letter}. It knows: ${Object.keys(DIRECTIVES).join(' ')} s z Z.`,
    )
  }
  return typeof part === 'string' ? part : String(part[0]).padStart(flag === '-' ? 0 : part[1], part[2] ?? '0')
}

/**
 * Liquid's `date` filter, written again because Liquid's goes through the machine's zone: it is an hour out around
 * that zone's clock changes, whichever zone is asked for.
 */
export function formatDate(value: unknown, format: string, timeZone: string): unknown {
  const instant = toInstant(value)
  if (Number.isNaN(instant)) return value
  // A calendar date is no instant: shifted into the zone, it could print as the day before.
  const offset = typeof value === 'string' && /^[\d-]+$/.test(value) ? 0 : offsetAt(instant, timeZone)
  const clock = new Date(instant + offset)
  let text = ''
  let copied = 0
  for (let at = format.indexOf('%'); at !== -1; at = format.indexOf('%', copied)) {
    const hasFlag = (format[at + 1] === '-' || format[at + 1] === ':') && at + 2 < format.length
    const end = at + (hasFlag ? 3 : 2)
    if (end > format.length) break
    const flag = hasFlag ? format.charAt(at + 1) : ''
    text += format.slice(copied, at) + directive(flag, format.charAt(end - 1), { instant, offset, clock, timeZone })
    copied = end
  }
  return text + format.slice(copied)
}
