import { expect, test } from 'vitest'
import { cliIn } from '../support/cli.ts'
import { root, succeed } from '../support/process.ts'
import { publicApi } from '../support/public-api.ts'

// What these reports hold is promised. After an addition, and only then, renew them: npm test -- public-api --update

test('the exports and their types are as reported', () =>
  expect(publicApi()).toMatchFileSnapshot('../../api/exports.txt'))

test('the commands and their flags are as reported', async () => {
  const { ok } = cliIn(root)
  const lines = []
  for (const [, name] of (await ok('--help')).matchAll(/^ {2}([a-z]+(?: [a-z-]+)?)(?= )/gm)) {
    const help = await ok(`${name} --help`)
    lines.push(help.split('\n')[0], ...(help.match(/^ {2}--[\w-]+( <\S+>)?/gm) ?? []))
  }
  await expect(`${lines.join('\n')}\n`).toMatchFileSnapshot('../../api/commands.txt')
})

test('publint has nothing to say', { timeout: 60_000 }, async () => {
  expect(await succeed('npx', ['publint', '--strict'])).toContain('All good')
})
