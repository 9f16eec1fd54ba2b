// An interval is an ISO 8601 duration in a row, whichever `IntervalStyle` the server writes.
import { type FieldType, misshapen, notOfType } from './field-type.ts'

/** PostgreSQL keeps these three apart, since months and days have no fixed length. */
type Span = readonly [months: bigint, days: bigint, microseconds: bigint]

const SECOND = 1_000_000n
const [MINUTE, HOUR] = [60n * SECOND, 3600n * SECOND]

const whole = (digits: string | undefined) => BigInt(digits ?? 0)

function microseconds(seconds = '0'): bigint {
  const [digits, fraction = ''] = seconds.split('.')
  return BigInt(digits + fraction.padEnd(6, '0'))
}

const negated = ([months, days, time]: Span): Span => [-months, -days, -time]

const [N, S] = ['([+-]?\\d{1,19})', '([+-]?\\d{1,19}(?:\\.\\d{1,6})?)']

/** Years, months, weeks, days, hours, minutes and seconds. */
function spanOf([years, months, weeks, days, hours, minutes, seconds]: readonly (string | undefined)[]): Span {
  return [
    whole(years) * 12n + whole(months),
    whole(weeks) * 7n + whole(days),
    whole(hours) * HOUR + whole(minutes) * MINUTE + microseconds(seconds),
  ]
}

const ISO = new RegExp(
  `^(-)?P(?!$)(?:${N}Y)?(?:${N}M)?(?:${N}W)?(?:${N}D)?(?:T(?!$)(?:${N}H)?(?:${N}M)?(?:${S}S)?)?$`,
  'i',
)
const UNITS = ['years?', 'mon(?:th)?s?', 'weeks?', 'days?', 'hours?', 'min(?:ute)?s?']
const CLOCK = '(?:([+-])?(\\d{1,10}):([0-5]\\d)(?::([0-5]\\d(?:\\.\\d{1,6})?))? )?'
/** `1 year 2 mons -3 days +04:05:06`, or `@ 1 hour 30 mins ago`. */
const WORDS = new RegExp(
  `^(?:@ )?(?=[+-]?\\d)${UNITS.map((unit) => `(?:${N} ?${unit} )?`).join('')}(?:${S} ?sec(?:ond)?s? )?${CLOCK}(ago )?$`,
  'i',
)
/** `1-2`, `-3 4:05:06`, or `+1-2 -3 +4:05:06`. */
const STANDARD = new RegExp(`^(?:([+-])?(\\d+)-(\\d+) )?(?:${N} )?${CLOCK}$`)

function clockTime([sign, hours, minutes, seconds]: readonly (string | undefined)[]): bigint {
  return (sign === '-' ? -1n : 1n) * (whole(hours) * HOUR + whole(minutes) * MINUTE + microseconds(seconds))
}

function readSpan(text: string): Span | undefined {
  const iso = ISO.exec(text)
  if (iso) return iso[1] ? negated(spanOf(iso.slice(2))) : spanOf(iso.slice(2))
  const words = WORDS.exec(`${text} `)
  if (!words) return undefined
  const [months, days, time] = spanOf(words.slice(1))
  const span: Span = [months, days, time + clockTime(words.slice(8))]
  return words[12] ? negated(span) : span
}

/** In this style, a lone sign holds for all that follows it. */
function readStandard(text: string): Span | undefined {
  const parts = STANDARD.exec(`${text.replace(/^@ /, '')} `)
  if (!parts) return undefined
  const [, sign, years, months, days, clockSign, ...clock] = parts
  const length = (whole(years) * 12n + whole(months)) * (sign === '-' ? -1n : 1n)
  return [length, whole(days), clockTime([clockSign ?? days?.[0], ...clock])]
}

function writeSpan([months, days, time]: Span): string {
  const part = (amount: bigint, unit: string) => (amount === 0n ? '' : `${amount}${unit}`)
  const rest = time % MINUTE
  const size = rest < 0n ? -rest : rest
  const seconds = `${rest < 0n ? '-' : ''}${size / SECOND}${`.${String(size % SECOND).padStart(6, '0')}`.replace(/\.?0*$/, '')}S`
  const clock = part(time / HOUR, 'H') + part((time % HOUR) / MINUTE, 'M') + (rest === 0n ? '' : seconds)
  const calendar = part(months / 12n, 'Y') + part(months % 12n, 'M') + part(days, 'D')
  return calendar || clock ? `P${calendar}${clock && `T${clock}`}` : 'PT0S'
}

const fits = ([months, days, time]: Span) =>
  BigInt.asIntN(32, months) === months && BigInt.asIntN(32, days) === days && BigInt.asIntN(64, time) === time

export const intervalType: FieldType<string> = {
  name: 'interval',
  sql: 'interval',
  storedAs: 'interval',
  cast(input) {
    const span = typeof input === 'string' && input.length < 300 && readSpan(input.trim().replace(/\s+/g, ' '))
    return span && fits(span) ? writeSpan(span) : notOfType('interval', 'must be a duration, such as PT1H30M or 3 days')
  },
  write: (value) => value,
  load(value) {
    const text = String(value)
    if (text.endsWith('infinity')) return text
    const span = readSpan(text) ?? readStandard(text)
    if (!span) throw misshapen(value, 'an interval')
    return writeSpan(span)
  },
}
