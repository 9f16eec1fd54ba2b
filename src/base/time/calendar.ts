// Days since 1970 to a date and back, for years from 1 on. `Date`'s own methods for this each call into the engine.
// Years are counted from March, so that the leap day is the last.

export const DAY_MS = 86_400_000

/** From 1 March of the year 0 to 1 January 1970. */
const EPOCH = 719_468

const startOfYear = (year: number) => year * 365 + (year >> 2) - ((year / 100) | 0) + ((year / 400) | 0)

/** From March on, every five months have 153 days. */
const startOfMonth = (month: number) => ((153 * month + 2) / 5) | 0

/** January is month 1. */
export function daysAt(year: number, month: number, day: number): number {
  const start =
    month > 2 ? startOfYear(year) + startOfMonth(month - 3) : startOfYear(year - 1) + startOfMonth(month + 9)
  return start + day - 1 - EPOCH
}

export function dateAfter(days: number): { year: number; month: number; day: number } {
  const total = days + EPOCH
  let year = ((total + 2) / 365.2425) | 0
  if (startOfYear(year) > total) year--
  const ofYear = total - startOfYear(year)
  const month = ((5 * ofYear + 2) / 153) | 0
  return {
    year: month < 10 ? year : year + 1,
    month: month < 10 ? month + 3 : month - 9,
    day: ofYear - startOfMonth(month) + 1,
  }
}
