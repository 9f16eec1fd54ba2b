import { expect, test } from 'vitest'
import { typesOf } from '../../src/http/bodies/file-type.ts'

test.each([
  ['a log in colour', '\x1b[31mfailed\x1b[0m\n', 'text/plain'],
  ['ISO-2022-JP', '\x1b$B$"\x1b(B', 'text/plain'],
  ['other control bytes', '\x1b\x01\x02\x03', 'application/octet-stream'],
])('a file of %s', (_, content, type) => {
  expect(typesOf(Buffer.from(content))).toEqual([type])
})
