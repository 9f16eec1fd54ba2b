import { Secret } from 'kilonova'
import { expect, test } from 'vitest'
import { connect } from '../../src/data/driver/server.ts'

// The driver opens nothing until it is given a query.
test.each(['S3c/ret', '123/ret==', 'S3c?ret'])('a URL with the bare password %s is refused unread', (password) => {
  expect(() => connect(new Secret(`postgres://app:${password}@127.0.0.1:5432/db`), {})).toThrow('percent-encoded')
})

test.each(['app:S3c%2Fret@127.0.0.1:5432/db', '127.0.0.1:5432/db?user=ada@example.com'])('%s is accepted', (rest) => {
  expect(connect(new Secret(`postgres://${rest}`), {}).options.host).toEqual(['127.0.0.1'])
})
