import { join } from 'node:path'
import { inspect } from 'node:util'
import { readConfig, Secret, setting } from 'kilonova'
import { afterEach, expect, test, vi } from 'vitest'
import { folderWith } from '../support/serve.ts'

afterEach(() => void vi.unstubAllEnvs())
const given = (variables) => Object.entries(variables).map(([name, value]) => vi.stubEnv(name, value))

test('settings are typed, and an empty one is unset', () => {
  given({ T_PORT: ' 80\r', T_ON: 'Yes', T_LIST: 'a, b,', T_MODE: 'b', T_URL: 'https://a.test', T_EMPTY: '' })
  const { port, boolean, list, url, integer, string } = setting
  expect(
    readConfig({
      T_PORT: port(),
      T_ON: boolean(),
      T_LIST: list(),
      T_MODE: setting.enum(['a', 'b']),
      T_URL: url(),
      T_EMPTY: integer().default(0),
      T_NONE: string().optional(),
    }),
  ).toEqual({
    T_PORT: 80,
    T_ON: true,
    T_LIST: ['a', 'b'],
    T_MODE: 'b',
    T_URL: 'https://a.test',
    T_EMPTY: 0,
  })
})

test('every problem is reported at once, without the values', () => {
  given({
    T_PORT: '99999',
    T_COUNT: '1e3',
    T_URL: 'CANARY:4318',
    T_KEY_FILE: '/no/such/file',
    T_BOTH: 'CANARY',
    T_BOTH_FILE: 'x',
  })
  const read = () =>
    readConfig({
      T_PORT: setting.port(),
      T_COUNT: setting.integer().default(1),
      T_URL: setting.url(),
      T_NAME: setting.string(),
      T_KEY: setting.secret(),
      T_BOTH: setting.secret(),
    })
  expect(read).toThrow(
    /T_PORT must be.*65535\n.*T_COUNT.*\n.*T_URL.*\n.*T_NAME is not set.*\n.*T_KEY_FILE.*ENOENT.*\n.*both set/,
  )
  expect(read).not.toThrow('CANARY')
})

test('a secret comes from a variable or a file, and leaves the environment', () => {
  given({ T_DIRECT: ' CANARY ', T_FILED_FILE: join(folderWith({ key: '\ufeffCANARY\r\n' }), 'key') })
  const config = readConfig({ T_DIRECT: setting.secret(), T_FILED: setting.secret() })
  expect([config.T_DIRECT.reveal(), config.T_FILED.reveal()]).toEqual([' CANARY ', 'CANARY'])
  expect(inspect([config, process.env])).not.toContain('CANARY')
})

test("a secret's default is a Secret too, even when it is given as text", () => {
  const config = readConfig({
    T_TEXT: setting.secret().default('CANARY'),
    T_WRAPPED: setting.secret().default(new Secret('CANARY')),
  })
  expect([config.T_TEXT.reveal(), config.T_WRAPPED.reveal()]).toEqual(['CANARY', 'CANARY'])
  expect(inspect(config)).not.toContain('CANARY')
})
