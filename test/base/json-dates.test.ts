import fc from 'fast-check'
import { expect, test } from 'vitest'
import { withDatesWritten } from '../../src/base/time/json-dates.ts'

class OwnDate extends Date {
  toISOString() {
    return 'mine'
  }
}

test('writing dates ahead changes neither the JSON nor the value', () => {
  const usual = fc.date({ min: new Date('0990-01-01'), max: new Date('2100-01-01') })
  const cell = fc.oneof(
    usual,
    usual,
    fc.date(),
    fc.constantFrom(null, undefined, new OwnDate(0)),
    fc.jsonValue({ maxDepth: 1 }),
  )
  const rowOf = (values) => fc.dictionary(fc.constantFrom('a', 'b', '__proto__'), values, { noNullPrototype: true })
  const row = rowOf(fc.oneof(cell, rowOf(cell), fc.array(rowOf(cell), { maxLength: 2 })))
  const rows = fc.array(fc.oneof(row, row, row, cell, fc.constant({ a: new Date(0), toJSON: () => 1 })))
  const property = fc.property(fc.oneof(rows, fc.record({ rows, total: cell }, { noNullPrototype: true })), (value) => {
    const [text, shown] = [JSON.stringify(value), fc.stringify(value)]
    expect([JSON.stringify(withDatesWritten(value)), fc.stringify(value)]).toEqual([text, shown])
  })
  fc.assert(property, { seed: 1, numRuns: 1000 })
  expect(withDatesWritten({ rows: [{ notes: [{ at: new Date(5) }] }] })).toEqual({
    rows: [{ notes: [{ at: '1970-01-01T00:00:00.005Z' }] }],
  })
})
