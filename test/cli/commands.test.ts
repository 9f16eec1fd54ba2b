import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { namesFor } from '../../src/cli/gen/names.ts'
import { cliIn, newApp } from '../support/cli.ts'
import { projectWith, root, succeed } from '../support/process.ts'
import { folderWith, freePort } from '../support/serve.ts'

const here = cliIn(root)

test('every command has --help', async () => {
  const names = (await here.ok('--help')).match(/(?<=^ {2})[a-z]+( [a-z-]+)?/gm)
  expect(names.length).toBeGreaterThanOrEqual(15)
  for (const name of names) expect(await here.ok(`${name} --help`)).toContain(`Usage: kilonova ${name}`)
  expect(await here.ok('db --help')).toContain('db rollback [n]')
})

test.each([
  ['rotues', 'Did you mean "routes"?'],
  ['db migarte', 'Did you mean "db migrate"?'],
  ['migrate', 'Did you mean "db migrate"?'],
  ['routes --jsn', 'Did you mean "--json"?'],
  ['routes --env', 'takes a value'],
  ['routes --app none.ts', 'There is no app here'],
  ['db', 'db status'],
  ['db rollback two', 'whole number'],
  ['new', 'Usage: kilonova new <dir>'],
  ['new src', 'is not empty'],
  ['new package.json', 'Choose a new folder'],
  ['gen resource post title:strng', 'Did you mean "string"?'],
  ['gen resource ../post title', 'is not a name'],
  ['gen resource post a a', 'given twice'],
  ['gen resource post user:references', 'Generate that first'],
])('kilonova %s fails, and says why', async (line, message) => {
  expect(await here.run(line)).toMatchObject({ code: 2, output: expect.stringContaining(message) })
})

test('gen refuses a required reference to a schema that has no sample file', async () => {
  const cwd = folderWith({ 'src/app.ts': '', 'src/schemas/user.ts': '' })
  expect(await cliIn(cwd).run('gen resource post user:references')).toMatchObject({
    code: 2,
    output: expect.stringContaining('Write test/samples/user.ts'),
  })
  expect(readdirSync(join(cwd, 'src/schemas'))).toEqual(['user.ts'])
})

test('the commands that inspect give JSON, and open neither port nor database', async () => {
  const DATA_DIR = join(folderWith(), 'data')
  const inspect = async (line, env) => JSON.parse(await here.ok(`${line} --json`, { DATA_DIR, ...env }))
  expect(await inspect('routes')).toContainEqual({
    method: 'PUT',
    path: '/api/posts/:id',
    action: 'api.update',
    security: ['identify', 'requireToken'],
  })
  expect((await inspect('plugins')).find(({ routes }) => routes.includes('GET /heartbeat')).plugins).toMatchObject([
    { name: 'secureHeaders', info: { 'x-frame-options': 'DENY' } },
  ])
  const config = await inspect('config', {
    NODE_ENV: 'development',
    DATABASE_URL: `postgres://u:CANARY@127.0.0.1:${await freePort()}/db`,
  })
  expect(config).toMatchObject({
    environment: 'production',
    backend: 'postgres',
    limits: { keepAliveMs: 75_000 },
    config: { PORT: 8080, DATABASE_URL: '[redacted]' },
  })
  expect([
    (await inspect('config --env development')).environment,
    JSON.stringify(config).includes('CANARY'),
    existsSync(DATA_DIR),
  ]).toEqual(['development', false, false])
})

test.each([
  ['utf8', '\ufeff', '"ONE": "é"'],
  ['utf16le', '\ufeff', '"ONE": "é"'],
  ['latin1', '', 'not valid UTF-8'],
])('.env in %s is read, or refused by name', async (encoding, mark, expected) => {
  const cwd = projectWith({
    '.env': Buffer.from(`${mark}ONE=é\r\n  \r\nTWO=2\r\n`, encoding),
    'app.js': `import { createApp, readConfig, setting } from 'kilonova'
      export const config = readConfig({ ONE: setting.string(), TWO: setting.integer() })
      export default createApp({ routes: [] })`,
  })
  expect((await cliIn(cwd).run('config --env development --json')).output).toContain(expected)
})

test('a setting that is missing in production comes with a hint, if there is a .env', async () => {
  const app = `import { readConfig, setting } from 'kilonova'\nreadConfig({ ONE: setting.string() })`
  const outputWith = async (files) => (await cliIn(projectWith({ 'app.js': app, ...files })).run('routes')).output
  expect(await outputWith({ '.env': 'ONE=1' })).toMatch(/in production, where \.env is not read.*ONE is not set/s)
  expect(await outputWith({})).not.toContain('.env is not read')
})

test('config hides secrets that the app did not wrap', async () => {
  const config = {
    API_KEYS: ['CANARY'],
    a: 'postgres://h/db?user=u&password=CANARY',
    b: 'https://CANARY@sentry.test/1',
  }
  const cwd = projectWith({
    'app.js': `import { createApp } from 'kilonova'\nexport const config = ${JSON.stringify(config)}\nexport default createApp({ routes: [] })`,
  })
  expect(JSON.parse(await cliIn(cwd).ok('config --json')).config).toEqual({
    API_KEYS: '[redacted]',
    a: 'postgres://h/db?user=u&password=[redacted]',
    b: 'https://[redacted]@sentry.test/1',
  })
})

test.each([
  ['BlogPosts', 'BlogPost', 'blog_posts'],
  ['category', 'Category', 'categories'],
  ['addresses', 'Address', 'addresses'],
  ['people', 'Person', 'people'],
  ['status', 'Status', 'statuses'],
  ['day', 'Day', 'days'],
])('%s names the schema %s and the table %s', (name, type, table) => {
  expect(namesFor(name)).toMatchObject({ type, table })
})

const FORM_TEST = `import assert from 'node:assert/strict'
import { test } from 'node:test'
import { visitor } from './support.ts'

test('a field called size shows its own value and errors', async () => {
  const page = async (form) => (await visitor().post('/shirts', { form })).text
  const input = (value) => new RegExp('name="size" type="number" value="' + value + '"')
  assert.match(await page({ name: '', size: '7' }), input('7'))
  assert.match(await page({ name: '', size: '' }), input(''))
  assert.match(await page({ name: 'a', size: 'x' }), /id="size-error">Size [a-z]/)
  const saved = await visitor().post('/shirts', { form: { name: 'a', size: '' }, follow: true })
  assert.match(saved.text, /<dt>Size<.dt><dd><.dd>/)
})

test('a select has values and labels, and keeps the choice', async () => {
  const { text } = await visitor().post('/shirts', { form: { fit: 'extra_slim' } })
  assert.deepEqual(text.match(/<option.*/g), [
    '<option value=""></option>',
    '<option value="loose">Loose</option>',
    '<option value="extra_slim" selected>Extra slim</option>',
    '<option value=""></option>',
    '<option value="true">Yes</option>',
    '<option value="false">No</option>',
  ])
})
`

test('every generator and field type gives code that passes its tests, the linter and the type checker', {
  timeout: 400_000,
}, async () => {
  const { cwd, ok, run } = await newApp()
  await ok('gen auth')
  await ok(
    'gen resource BlogPost at:datetime title:string:unique body:text:optional n:integer big:bigint f:float d:decimal ok:boolean on:date u:uuid status:enum:a,b user:references --html',
  )
  await ok('gen resource categories name meta:jsonb parent_id:references:categories:optional blog_post:references')
  await ok('gen controller pages index about-us')
  await ok(
    'gen resource shirt name size:integer:optional fit:enum:loose,extra_slim:optional ironed:boolean:optional --html',
  )
  mkdirSync(join(cwd, 'dist'))
  writeFileSync(join(cwd, 'dist/stale.js'), '')
  for (const script of ['typecheck', 'lint', 'build']) await succeed('npm', ['run', script], { cwd })
  expect(['app.js', 'stale.js'].filter((name) => existsSync(join(cwd, 'dist', name)))).toEqual(['app.js'])
  writeFileSync(join(cwd, 'test/form.test.ts'), FORM_TEST)
  expect(await succeed('npm', ['test'], { cwd })).toMatch(/pass 21\n.*fail 0/)

  for (const [line, problem] of [
    ['gen controller account', 'already has GET /account'],
    ['gen resource asset name --html', 'already has GET /assets/*'],
    ['gen resource menus name', '--plural'],
  ]) {
    expect(await run(line)).toMatchObject({ code: 2, output: expect.stringContaining(problem) })
  }
  expect(await ok('gen resource quiz name --plural quizzes')).toContain('create_quizzes')

  const controller = join(cwd, 'src/controllers/categories.ts')
  const edited = `${readFileSync(controller)}// mine\n`
  writeFileSync(controller, edited)
  expect(await run('gen controller categories extra')).toMatchObject({
    code: 2,
    output: expect.stringContaining('--force'),
  })
  expect([readFileSync(controller, 'utf8'), readdirSync(join(cwd, 'views'))]).toEqual([
    edited,
    expect.not.arrayContaining(['categories']),
  ])
})
