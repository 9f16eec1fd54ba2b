import { expect, test } from 'vitest'
import { complete } from '../support/process.ts'

test('what should compile does, and each line marked as an error is one', async () => {
  expect(await complete('npx', ['tsc', '-p', 'test/types'])).toMatchObject({ code: 0, output: '' })
})
