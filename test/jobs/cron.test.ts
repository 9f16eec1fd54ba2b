import fc from 'fast-check'
import { expect, test } from 'vitest'
import { slotsOf } from '../../src/jobs/cron.ts'

function slots(pattern, zone, from, count) {
  const next = slotsOf(pattern, zone)
  let at = Date.parse(from)
  return Array.from({ length: count }, () => {
    at = next(at)
    return new Date(at).toISOString().slice(5, 16)
  })
}

test('a daily 02:30 comes once on the night that skips it, and once on the night that has two', () => {
  expect(slots('30 2 * * *', 'Europe/Oslo', '2027-03-27T00:00Z', 3)).toEqual([
    '03-27T01:30',
    '03-28T01:30',
    '03-29T00:30',
  ])
  expect(slots('30 2 * * *', 'Europe/Oslo', '2027-10-30T00:00Z', 3)).toEqual([
    '10-30T00:30',
    '10-31T00:30',
    '11-01T01:30',
  ])
  expect(slots('30 2 * * *', 'Europe/Oslo', '2027-10-31T01:10Z', 1)).toEqual(['11-01T01:30'])
  expect(slots('30 2 * * *', 'Europe/Oslo', '2027-03-28T01:10Z', 1)).toEqual(['03-28T01:30'])
})

test('what runs every hour goes on at its pace through both changes', () => {
  expect(slots('*/30 * * * *', 'Europe/Oslo', '2027-10-31T00:00Z', 4)).toEqual([
    '10-31T00:30',
    '10-31T01:00',
    '10-31T01:30',
    '10-31T02:00',
  ])
  expect(slots('15 0-23 * * *', 'Europe/Oslo', '2027-03-28T00:00Z', 3)).toEqual([
    '03-28T00:15',
    '03-28T01:15',
    '03-28T02:15',
  ])
})

test("patterns are read as cron reads them, and not in the machine's zone", () => {
  expect(slots('@daily', 'UTC', '2027-01-01T00:00Z', 1)).toEqual(['01-02T00:00'])
  expect(slots('0 9 13 * FRI', 'Asia/Kolkata', '2027-01-09T00:00Z', 2)).toEqual(['01-13T03:30', '01-15T03:30'])
  expect(slots('0 0 L 2 *', 'UTC', '2027-03-01T00:00Z', 2)).toEqual(['02-29T00:00', '02-28T00:00'])
  expect(slotsOf('* * * * * *', 'UTC')(1999)).toBe(2000)
})

test('whenever one asks, the answer is the next slot of the same series', () => {
  const zones = ['Europe/Oslo', 'America/Santiago', 'Australia/Lord_Howe', 'America/New_York']
  const changes = ['2027-03-28', '2027-10-31', '2027-04-04', '2027-09-05', '2027-10-03', '2027-03-14', '2027-11-07']
  const patterns = ['30 2 * * *', '0 0 * * *', '*/20 1-3 * * *', '0 */2 * * *', '45 * * * *', '59 23 * * *']
  const pick = (list) => fc.constantFrom(...list)
  const property = fc.property(
    pick(zones),
    pick(changes),
    pick(patterns),
    fc.nat(36 * 60),
    (zone, day, pattern, minutes) => {
      const next = slotsOf(pattern, zone)
      const asked = Date.parse(day) + (minutes - 12 * 60) * 60_000
      let slot = Date.parse(day) - 2 * 86_400_000
      while (slot <= asked) slot = next(slot)
      expect(next(asked)).toBe(slot)
    },
  )
  fc.assert(property, { seed: 1, numRuns: 300 })
})

test.each(['0 0 31 2 *', '61 * * * *', '* * *', '', '2030-01-01T00:00:00', '@reboot', undefined])(
  '%s is refused',
  (pattern) => {
    expect(() => slotsOf(pattern, 'UTC')).toThrow('KN_BAD_OPTION')
  },
)
