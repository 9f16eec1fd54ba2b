import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'
import { cliIn } from '../support/cli.ts'
import { databaseForTest } from '../support/database.ts'
import { listening, root, succeed } from '../support/process.ts'
import { folderWith } from '../support/serve.ts'
import { services } from '../support/services.ts'

const BIN = 'node_modules/kilonova/bin/kilonova.js'
const install = (cwd, ...args) =>
  succeed('npm', ['install', '--prefer-offline', '--no-audit', '--no-fund', ...args], { cwd })

/** Does what the tutorial says: its `npx kilonova gen` and `db` commands, and its files, in order. */
async function followTutorial({ cwd, ok }) {
  const blocks = readFileSync(join(root, 'docs/tutorial.md'), 'utf8')
    .split('## To production')[0]
    .matchAll(/^```(\w+)\n(.*?)^```/gms)
  for (const [, language, text] of blocks) {
    if (language === 'sh') {
      for (const [line] of text.matchAll(/(?<=^npx kilonova )(gen|db) [^#\n]*/gm)) await ok(line)
      continue
    }
    const [path] = /(src|test|views)\/\S+/.exec(text.split('\n')[0])
    mkdirSync(dirname(join(cwd, path)), { recursive: true })
    writeFileSync(join(cwd, path), text)
  }
}

test('from a tarball to a tested resource in production, by the tutorial', { timeout: 900_000 }, async () => {
  const outside = folderWith({ 'tool/package.json': '{}' })
  const tarball = (await succeed('npm', ['pack', '--silent', '--ignore-scripts', '--pack-destination', outside]))
    .trim()
    .split('\n')
    .at(-1)
  await install(join(outside, 'tool'), join(outside, tarball))
  await cliIn(outside, join(outside, 'tool', BIN)).ok('new blog')
  for (const name of ['tool', tarball]) rmSync(join(outside, name), { recursive: true })

  const cwd = join(outside, 'blog')
  const app = cliIn(cwd, BIN)
  expect(JSON.parse(readFileSync(join(cwd, 'package.json'), 'utf8')).dependencies.kilonova).toMatch(/^file:/)
  await install(cwd)
  const checkAll = async () => {
    for (const script of ['typecheck', 'lint', 'test', 'build']) await succeed('npm', ['run', script], { cwd })
  }
  await checkAll()
  await followTutorial(app)
  await app.ok('audit')
  await checkAll()

  // Production has neither the sources nor tsx.
  await install(cwd, '--omit=dev')
  rmSync(join(cwd, 'src'), { recursive: true })
  const env = {
    NODE_ENV: 'production',
    TRUST_PROXY: '127.0.0.1',
    ...(services.DATABASE_URL ? { DATABASE_URL: await databaseForTest() } : { DATA_DIR: 'data' }),
  }
  expect(await app.ok('db migrate', env)).toContain('create_posts')
  const server = await listening(app.start(`start --port 0 --workers ${env.DATABASE_URL ? 2 : 1}`, env))
  expect((await server.get('/posts')).status).toBe(308)
  expect(await server.get('/posts', { headers: { 'x-forwarded-proto': 'https' } })).toMatchObject({
    status: 200,
    text: expect.stringContaining('None yet'),
  })
  expect(await server.stop()).toBe(0)
})
