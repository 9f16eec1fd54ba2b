// Dates and instants. An instant is read in UTC unless a zone is given, whatever the server's own.
import { checkOptions } from '../../../base/options.ts'
import { checkTimeZone } from '../../../base/time/time-zone.ts'
import { floatType } from '../../schema/number-types.ts'
import { raw, type Sql, sql } from '../../sql/sql.ts'
import { asInstant } from '../conversions.ts'
import { type Subject, tallyType } from '../expression.ts'
import { badQuery, computed, wrongType } from '../term.ts'
import { toSubject } from './values.ts'

export interface ZoneOptions {
  /** Such as `Europe/Oslo`. Default `UTC`. */
  timeZone?: string
}

export type TimeUnit = 'year' | 'quarter' | 'month' | 'week' | 'day' | 'hour' | 'minute'

const UNITS = ['year', 'quarter', 'month', 'week', 'day', 'hour', 'minute']

function isDay(subject: Subject, action: string): boolean {
  const name = subject.type?.name
  if (name !== 'date' && name !== 'datetime') throw wrongType(action, 'a date or a datetime', subject)
  return name === 'date'
}

/** The zone in which to read an instant. A date has none. */
function zoneFor(
  subject: Subject,
  action: string,
  unit: string,
  units: string[],
  options: ZoneOptions,
): Sql | undefined {
  checkOptions(action, options, ['timeZone'])
  if (!units.includes(unit)) throw badQuery(`${action} takes one of: ${units.join(', ')}.`)
  const { timeZone } = options
  if (isDay(subject, action)) {
    if (timeZone === undefined && unit !== 'hour' && unit !== 'minute') return undefined
    throw badQuery(`"${subject.name}" is a date, which has no time of day and no zone.`)
  }
  // PostgreSQL would take +05:00 to be west of Greenwich, and CET to have no summer time.
  if (timeZone !== undefined && timeZone !== 'UTC' && !String(timeZone).includes('/'))
    throw badQuery(`${action} takes the name of a zone, such as Europe/Oslo.`)
  return timeZone === undefined ? raw("'UTC'") : sql`${checkTimeZone(timeZone)}::text`
}

export function startOf(given: Subject, unit: string, options: ZoneOptions): Subject {
  const subject = asInstant(given)
  const zone = zoneFor(subject, 'startOf()', unit, UNITS, options)
  const text = zone
    ? sql`date_trunc('${raw(unit)}', ${subject.sql}::timestamptz, ${zone})`
    : sql`(date_trunc('${raw(unit)}', ${subject.sql}::timestamp)::date)`
  return computed(text, subject.type, [subject])
}

export function partOf(given: Subject, unit: string, options: ZoneOptions): Subject {
  const subject = asInstant(given)
  const zone = zoneFor(subject, 'part()', unit, [...UNITS, 'weekday'], options)
  const clock = zone ? sql`${subject.sql}::timestamptz at time zone ${zone}` : subject.sql
  const part = sql`extract(${raw(unit === 'weekday' ? 'isodow' : unit)} from ${clock})`
  // Infinity has no month, and would give null.
  return computed(sql`coalesce(${part}, extract(year from ${clock}))`, tallyType, [subject])
}

export function secondsBetween(later: Subject, earlier: unknown): Subject {
  const parts = [later, toSubject(earlier, asInstant(later))].map(asInstant)
  const [end, start] = parts.map(
    (part) => sql`extract(epoch from ${part.sql}::${raw(isDay(part, 'secondsSince()') ? 'date' : 'timestamptz')})`,
  )
  return computed(sql`(${end} - ${start})`, floatType, parts)
}
