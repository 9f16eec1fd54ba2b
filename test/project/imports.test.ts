import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { join, posix } from 'node:path'
import { expect, test } from 'vitest'
import { root } from '../support/process.ts'

/** Each folder of src/, and the folders that it may import besides itself, base and contracts. */
const LAYERS = {
  base: [],
  contracts: [],
  data: [],
  harden: [],
  session: [],
  pubsub: [],
  http: ['session', 'pubsub'],
  views: ['http'],
  static: ['http'],
  realtime: ['http', 'pubsub'],
  router: ['http', 'static', 'realtime'],
  pipeline: ['http', 'router', 'session'],
  app: ['session', 'pubsub', 'http', 'views', 'static', 'realtime', 'router', 'pipeline', 'openapi'],
  'index.ts': ['session', 'pubsub', 'http', 'views', 'static', 'realtime', 'router', 'app'],
  plugins: ['index.ts', 'http'],
  backends: ['index.ts', 'data', 'session', 'pubsub'],
  openapi: ['http', 'router', 'static'],
  testing: ['index.ts', 'app', 'data', 'plugins', 'mail'],
  cli: ['app', 'data', 'harden', 'plugins', 'http', 'openapi', 'router', 'jobs'],
  jobs: ['data', 'backends', 'http', 'router', 'static'],
  mail: ['jobs', 'views', 'http'],
  otel: ['app', 'http'],
}

function importsUnder(folder) {
  const files = readdirSync(join(root, folder), { recursive: true }).filter((name) => name.endsWith('.ts'))
  return new Map(
    files.map((name) => {
      const file = name.replaceAll('\\', '/')
      const found = readFileSync(join(root, folder, file), 'utf8').matchAll(/(?:from |import\()'(\.[^']+)'/gm)
      // The generators hold the text of other programs, imports and all.
      const real = [...found].filter(
        ([, target]) => !file.startsWith('cli/gen/') || existsSync(join(root, folder, posix.dirname(file), target)),
      )
      return [file, real.map(([, target]) => posix.join(posix.dirname(file), target))]
    }),
  )
}

const graph = importsUnder('src')
const layerOf = (file) => file.split('/')[0]

test('imports point one way', () => {
  const strays = [...graph].flatMap(([file, targets]) =>
    targets
      .filter(
        (target) =>
          ![
            layerOf(file),
            'base',
            ...(layerOf(file) === 'base' ? [] : ['contracts']),
            ...LAYERS[layerOf(file)],
          ].includes(layerOf(target)),
      )
      .map((target) => `${file} → ${target}`),
  )
  expect(strays).toEqual([])
})

test('no import, even of a type, closes a cycle', () => {
  const cleared = new Set()
  function visit(file, trail) {
    expect(trail, `${trail.join(' → ')} → ${file}`).not.toContain(file)
    if (cleared.has(file)) return
    for (const target of graph.get(file) ?? []) visit(target, [...trail, file])
    cleared.add(file)
  }
  for (const file of graph.keys()) visit(file, [])
})

test('the blog reaches Kilonova by name only', () => {
  expect([...importsUnder('examples/blog/src').values()].flat().filter((target) => target.startsWith('..'))).toEqual([])
})
