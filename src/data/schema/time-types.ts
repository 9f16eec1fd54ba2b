import { Endless } from '../../base/time/endless.ts'
import { instantAt } from '../../base/time/time-zone.ts'
import { preciseDate, writeDate } from '../sql/wire.ts'
import { alsoFinding, type FieldType, Invalid, notOfType } from './field-type.ts'

/** Date.parse would roll February 30 over into March, so the day is checked by spelling it again. */
function isCalendarDate(text: string): boolean {
  const time = /^(?!0000)\d{4}-\d\d-\d\d$/.test(text) ? Date.parse(text) : Number.NaN
  return !Number.isNaN(time) && new Date(time).toISOString().startsWith(text)
}

const isEndless = (input: unknown): input is 'infinity' | '-infinity' => input === 'infinity' || input === '-infinity'

/** One that PostgreSQL may hold, before the year 1 or after 9999. The calendar repeats every 400 years. */
function isDistantDate(input: unknown): boolean {
  const [, digits, day, era] =
    (typeof input === 'string' && /^(?!0000)(\d{4}|[1-9]\d{4,5})(-\d\d-\d\d)( BC)?$/.exec(input)) || []
  const year = era ? 1 - Number(digits) : Number(digits)
  return year > -4713 && isCalendarDate(`${2400 + (year % 400)}${day}`)
}

const usualDate: FieldType<string> = {
  name: 'date',
  sql: 'date',
  cast: (input) =>
    typeof input === 'string' && isCalendarDate(input.trim())
      ? input.trim()
      : notOfType('date', 'must be a date in the form YYYY-MM-DD'),
  write: (value) => value,
}

export const dateType: FieldType<string> = alsoFinding(usualDate, (input) => isEndless(input) || isDistantDate(input))

const TIME = /^(?:([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d)(\.\d{1,6})?)?|24:00(?::00)?)$/

export const timeType: FieldType<string> = {
  name: 'time',
  sql: 'time',
  storedAs: 'time',
  cast(input) {
    const parts = typeof input === 'string' && TIME.exec(input.trim())
    if (!parts) return notOfType('time', 'must be a time in the form hh:mm')
    const [, hours = '24', minutes = '00', seconds = '00', fraction = ''] = parts
    return `${hours.padStart(2, '0')}:${minutes}:${seconds}${fraction.replace(/\.?0*$/, '')}`
  },
  write: (value) => value,
}

const DATETIME =
  /^(\d{4}-\d\d-\d\d)[T ]([01]\d|2[0-3]):([0-5]\d)(?::([0-5]\d)(?:\.(\d{1,9}))?)?(?:(Z)|([+-])([01]\d)(?::?([0-5]\d))?)?$/i
const NOT_A_DATETIME = notOfType('datetime', 'must be a date and time in the form YYYY-MM-DDThh:mm')

function parseDatetime(text: string, timeZone: string, before: Date | undefined): Date | Invalid {
  const [, day = '', hours, minutes, seconds = '00', fraction = '', utc, sign, offsetHours, offsetMinutes = 0] =
    DATETIME.exec(text) ?? []
  if (!isCalendarDate(day)) return NOT_A_DATETIME
  const clock = Date.parse(`${day}T${hours}:${minutes}:${seconds}Z`)
  const offset = sign ? Number(`${sign}1`) * (Number(offsetHours) * 60 + Number(offsetMinutes)) * 60_000 : 0
  const time = utc || sign ? clock - offset : instantAt(clock, timeZone, before?.getTime())
  if (time === undefined)
    return new Invalid('skipped_time', `does not exist in ${timeZone}, where the clocks skip that time`, { timeZone })
  const date = preciseDate(time, fraction)
  // Neither JSON nor a form carries microseconds, so to leave them out is no edit.
  return fraction.length <= 3 && date.getTime() === before?.getTime() ? before : date
}

const usualDatetime: FieldType<Date> = {
  name: 'datetime',
  sql: 'timestamptz',
  cast(input, timeZone, before) {
    if (input instanceof Endless) return input
    if (before instanceof Endless && input === before.toJSON()) return before
    const stored = before instanceof Date && !Number.isNaN(before.getTime()) ? before : undefined
    const date = typeof input === 'string' ? parseDatetime(input.trim(), timeZone, stored) : input
    if (date instanceof Invalid) return date
    return date instanceof Date && date.getUTCFullYear() >= 1 && date.getUTCFullYear() <= 9999 ? date : NOT_A_DATETIME
  },
  load: (value) => (isEndless(value) ? new Endless(value) : (value as Date)),
  // A filter may name `infinity`.
  write: (value) => (typeof value === 'string' ? value : writeDate(value)),
  toJson: writeDate,
  fromJson(stored) {
    if (isEndless(stored)) return new Endless(stored)
    const date = new Date(String(stored))
    const fraction = /\.(\d{4,})/.exec(String(stored))?.[1]
    return fraction ? preciseDate(date.getTime() - date.getUTCMilliseconds(), fraction) : date
  },
}

export const datetimeType: FieldType<Date> = alsoFinding(
  usualDatetime,
  (input) => isEndless(input) || (input instanceof Date && input.getUTCFullYear() > -4713),
)
