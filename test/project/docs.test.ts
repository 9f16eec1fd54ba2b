import { existsSync, readdirSync, readFileSync, symlinkSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'
import { complete, projectWith, root } from '../support/process.ts'

const read = (path) => readFileSync(join(root, path), 'utf8')
const pages = [
  'README.md',
  ...readdirSync(join(root, 'docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
]

test('the page of error codes lists exactly the codes there are', () => {
  const codes = (text) => [...new Set(text.match(/KN_[A-Z_]+/g))].sort()
  expect(codes(read('docs/errors.md'))).toEqual(codes(read('src/base/error.ts')))
})

test('every link between pages leads somewhere', () => {
  const anchors = (path) =>
    [...read(path).matchAll(/^#+ (.+)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    )
  const broken = pages.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https:)([^)#]*)(?:#([^)]+))?\)/g)].flatMap(([link, file, anchor]) => {
      const target = file ? join(dirname(page), file) : page
      return existsSync(join(root, target)) && (!anchor || anchors(target).includes(anchor)) ? [] : [`${page}: ${link}`]
    }),
  )
  expect(broken).toEqual([])
})

/** The tutorial's code is compiled and run by the end-to-end test. */
test('the code in the docs compiles against the built package', async () => {
  const blocks = pages
    .filter((page) => page !== 'docs/tutorial.md')
    .flatMap((page) =>
      [...read(page).matchAll(/^```ts\n(.*?)^```/gms)].map(([, code], index) => [`${page}/${index}.ts`, code]),
    )
  const compilerOptions = {
    strict: true,
    noEmit: true,
    module: 'nodenext',
    target: 'es2023',
    types: ['node'],
    allowImportingTsExtensions: true,
  }
  const cwd = projectWith({
    ...Object.fromEntries(blocks),
    'tsconfig.json': JSON.stringify({ compilerOptions: { ...compilerOptions, skipLibCheck: true } }),
  })
  for (const name of ['@types', 'vitest', 'zod'])
    symlinkSync(join(root, 'node_modules', name), join(cwd, 'node_modules', name))
  expect(blocks.length).toBeGreaterThan(10)
  expect(await complete('npx', ['tsc', '-p', cwd])).toMatchObject({ output: '', code: 0 })
})
