import { createLogger } from 'kilonova'
import { expect, test } from 'vitest'

function capture(options) {
  const lines = []
  return { lines, log: createLogger({ ...options, write: (line) => lines.push(line) }) }
}

test("JSON lines have pino's shape, and respect the level", () => {
  const { lines, log } = capture()
  log.debug('hidden')
  log.child({ a: 1 }).error({ err: new Error('outer', { cause: new Error('inner') }), n: 2n, level: 0 }, 'failed')
  expect(lines.map((line) => JSON.parse(line))).toMatchObject([
    { level: 50, msg: 'failed', a: 1, n: '2', err: { message: 'outer', cause: { message: 'inner' } } },
  ])
})

test.each(['json', 'pretty'])('text stays on one line in %s, and a cycle is no crash', (format) => {
  const { lines, log } = capture({ format })
  const cycle = { text: 'a\nb' }
  cycle.self = cycle
  log.info({ cycle, 'k\ney': 1 }, 'one\nforged\x1b[2J')
  expect(lines[0]).toMatch(/^\P{Cc}+\n$/u)
})
