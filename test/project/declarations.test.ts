import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { complete, root } from '../support/process.ts'

test('the declarations of every entry point pass a check that skips no library', async () => {
  const { exports } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'))
  const files = Object.values(exports).flatMap(({ types }) => types ?? [])
  const options = '--ignoreConfig --noEmit --strict --module nodenext --types node --skipLibCheck false'.split(' ')
  expect(await complete('npx', ['tsc', ...options, ...files])).toMatchObject({ code: 0, output: '' })
})
