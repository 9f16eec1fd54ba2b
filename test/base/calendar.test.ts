import { expect, test } from 'vitest'
import { DAY_MS, dateAfter, daysAt } from '../../src/base/time/calendar.ts'

test('every day from the year 1 to 9999 has the date that the engine gives it', () => {
  const wrong = []
  const date = new Date('0001-01-01')
  for (; date.getUTCFullYear() < 10_000; date.setTime(date.getTime() + DAY_MS)) {
    const days = date.getTime() / DAY_MS
    const { year, month, day } = dateAfter(days)
    const isRight = year === date.getUTCFullYear() && month === date.getUTCMonth() + 1 && day === date.getUTCDate()
    if (!isRight || daysAt(year, month, day) !== days) wrong.push(days)
  }
  expect(wrong.slice(0, 5)).toEqual([])
})
