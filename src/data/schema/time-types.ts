import { instantAt } from '../../base/time-zone.ts'
import { preciseDate, writeDate } from '../sql/wire.ts'
import { type FieldType, Invalid } from './field-type.ts'

/** Date.parse would roll February 30 over into March, so the day is checked by spelling it again. */
function isCalendarDate(text: string): boolean {
  const time = /^(?!0000)\d{4}-\d\d-\d\d$/.test(text) ? Date.parse(text) : Number.NaN
  return !Number.isNaN(time) && new Date(time).toISOString().startsWith(text)
}

export const dateType: FieldType<string> = {
  name: 'date',
  sql: 'date',
  cast: (input) =>
    typeof input === 'string' && isCalendarDate(input.trim())
      ? input.trim()
      : new Invalid('must be a date in the form YYYY-MM-DD'),
  write: (value) => value,
}

const DATETIME =
  /^(\d{4}-\d\d-\d\d)[T ]([01]\d|2[0-3]):([0-5]\d)(?::([0-5]\d)(?:\.(\d{1,9}))?)?(?:(Z)|([+-])([01]\d)(?::?([0-5]\d))?)?$/i
const NOT_A_DATETIME = new Invalid('must be a date and time in the form YYYY-MM-DDThh:mm')

function parseDatetime(text: string, timeZone: string): Date | Invalid {
  const [, day = '', hours, minutes, seconds = '00', fraction = '', utc, sign, offsetHours, offsetMinutes = 0] =
    DATETIME.exec(text) ?? []
  if (!isCalendarDate(day)) return NOT_A_DATETIME
  const clock = Date.parse(`${day}T${hours}:${minutes}:${seconds}Z`)
  const offset = sign ? Number(`${sign}1`) * (Number(offsetHours) * 60 + Number(offsetMinutes)) * 60_000 : 0
  const time = utc || sign ? clock - offset : instantAt(clock, timeZone)
  return time === undefined
    ? new Invalid(`does not exist in ${timeZone}, where the clocks skip that time`)
    : preciseDate(time, fraction)
}

export const datetimeType: FieldType<Date> = {
  name: 'datetime',
  sql: 'timestamptz',
  cast(input, timeZone) {
    const date = typeof input === 'string' ? parseDatetime(input.trim(), timeZone) : input
    if (date instanceof Invalid) return date
    return date instanceof Date && date.getUTCFullYear() >= 1 && date.getUTCFullYear() <= 9999 ? date : NOT_A_DATETIME
  },
  write: writeDate,
  toJson: (value) => value.toISOString(),
  fromJson: (stored) => new Date(String(stored)),
}
