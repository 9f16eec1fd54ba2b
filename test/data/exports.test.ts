import { cpSync, readdirSync, readFileSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { complete, root } from '../support/process.ts'
import { folderWith } from '../support/serve.ts'

const read = (...path) => readFileSync(join(root, ...path), 'utf8')

test('the docs name every export of kilonova/data', () => {
  const [, list] = /^\/\/ kilonova\/data\n(.*?)\n\n/ms.exec(read('api/exports.txt'))
  const pages = readdirSync(join(root, 'docs')).filter((name) => name.endsWith('.md'))
  const code = pages.flatMap((page) => read('docs', page).match(/(`+).+?\1/gs) ?? [])
  const words = new Set(code.join(' ').match(/\w+/g))
  expect(list.match(/\w+$/gm).filter((name) => !words.has(name))).toEqual([])
})

const LIBRARY = `
import { belongsTo, cast, change, createRepo, expr, field, from, isChangeset, multi, type Refs, schema, sql } from 'kilonova/data'

export const User = schema('users', { id: field.id(), name: field.string(), born: field.date().nullable() })
export const Post = schema('posts', { id: field.id(), user_id: field.references(() => User), author: belongsTo(() => User, 'user_id') })
export const repo = createRepo()
export const users = from(User).where('name', 'like', 'a%')
export const names = users.select('name')
export const joined = from(Post).join('author').preload('author')
export const now = sql\`now()\`
export const edit = (params: unknown) => cast(User, {}, params, ['name'])
export const save = (params: unknown) => repo.insert(edit(params))
export const steps = multi().insert('user', change(User, {}))
export const page = () => repo.paginate(users)
export const more = () => repo.paginateByCursor(users)
export const Stay = schema('stays', { nights: field.range(field.date()), price: field.decimal(), takes: field.interval() })
export const counted = users.selectAlso((user) => ({ n: expr.count(), same: user.name.is('=', 'a'), price: user.id.cast('decimal') }))
export const both = users.union(users).recursive(() => users, { depthAs: 'depth' })
export const named = (user: Refs<typeof User>) => user.name.lower()
export const total = (stay: Refs<typeof Stay>) => stay.price.sum()
export const matching = (user: Refs<typeof User>) => expr.search(user.name, 'a', { language: 'simple' })
export const find = (params: unknown) => repo.findOrCreate(edit(params), { by: 'name' })
export const removed = () => repo.deleteAll(users, { returning: ['id'] })
export const Loose = schema('loose', { data: field.jsonb() })
export const rows = () => repo.query(sql\`select 1\`)
export const chosen = () => repo.all(users.select((user) => ({ id: expr.when(user.id.is('=', 1), null, user.id) })))
export const refused = (error: unknown) => (isChangeset(error) ? error : undefined)
`

test('a package can emit declarations for its schemas, queries and results', async () => {
  const compilerOptions = { strict: true, declaration: true, module: 'nodenext', types: ['node'], skipLibCheck: true }
  const cwd = folderWith({
    'package.json': '{ "type": "module" }',
    'tsconfig.json': JSON.stringify({ compilerOptions }),
    'index.ts': LIBRARY,
  })
  // A copy, since through a link the compiler could name any file of the package.
  for (const name of ['package.json', 'dist'])
    cpSync(join(root, name), join(cwd, 'node_modules/kilonova', name), { recursive: true })
  symlinkSync(join(root, 'node_modules/@types'), join(cwd, 'node_modules/@types'))
  expect(await complete('npx', ['tsc', '-p', cwd])).toMatchObject({ output: '', code: 0 })
})
