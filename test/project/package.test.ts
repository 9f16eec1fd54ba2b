import { spawnSync } from 'node:child_process'
import { cpSync, existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { complete, launch, listening, root, succeed } from '../support/process.ts'
import { folderWith } from '../support/serve.ts'

const OFFLINE_FIRST = ['--prefer-offline', '--no-audit', '--no-fund']
const program = `import { createApp, group, json } from 'kilonova'
import { createRepo, sql } from 'kilonova/data'
import { parseBody } from 'kilonova/plugins'
const app = createApp({ plugins: [parseBody()], routes: [group({ security: false }, (r) => [r.get('/', () => json('served'))])] })
console.log(await (await fetch((await app.listen({ port: 0 })).url)).json())
await app.close()
await createRepo({ dataDir: 'data' }).query(sql\`select 1\`).catch((error) => console.log(error.message))`

async function installAndRun(specifier) {
  const cwd = folderWith({ 'package.json': '{ "type": "module" }', 'main.js': program })
  await succeed('npm', ['install', ...OFFLINE_FIRST, specifier], { cwd })
  const output = await succeed('node', ['--disallow-code-generation-from-strings', 'main.js'], { cwd })
  expect(output).toMatch(/served\n.*KN_MISSING_PEER.*npm install @electric-sql\/pglite/)
  return cwd
}

/** What a clone of the working tree would hold. */
async function freshCopy() {
  const copy = folderWith()
  const files = await succeed('git', ['ls-files', '--cached', '--others', '--exclude-standard'])
  for (const file of files.split('\n'))
    if (file && existsSync(join(root, file))) cpSync(join(root, file), join(copy, file))
  return copy
}

test('the tarball works outside the checkout, within the dependency budget', { timeout: 300_000 }, async () => {
  const folder = folderWith()
  const tarball = (await succeed('npm', ['pack', '--silent', '--ignore-scripts', '--pack-destination', folder]))
    .trim()
    .split('\n')
    .at(-1)
  const cwd = await installAndRun(join(folder, tarball))
  const { '': _app, ...installed } = JSON.parse(readFileSync(join(cwd, 'package-lock.json'), 'utf8')).packages
  expect(Object.keys(installed).length).toBeLessThanOrEqual(15)
  expect(Object.keys(installed).filter((name) => installed[name].hasInstallScript)).toEqual([])
})

const inGit = spawnSync('git', ['rev-parse'], { cwd: root }).status === 0

test.runIf(inGit)('it installs from a git URL', { timeout: 600_000 }, async () => {
  const cwd = await freshCopy()
  for (const args of [
    ['init'],
    ['add', '.'],
    ['-c', 'user.name=test', '-c', 'user.email=test@example.test', 'commit', '-m', 'All'],
  ]) {
    expect((await complete('git', args, { cwd })).code).toBe(0)
  }
  const user = await installAndRun(`git+file://${cwd}`)
  await succeed('npx', ['kilonova', 'new', 'app'], { cwd: user })
  expect(readFileSync(join(user, 'app/package.json'), 'utf8')).toContain(`"kilonova": "git+file://${cwd}#`)
})

test.runIf(inGit)('a fresh clone serves the blog by npm install && npm start', { timeout: 600_000 }, async () => {
  const cwd = await freshCopy()
  await succeed('npm', ['install', ...OFFLINE_FIRST], { cwd })
  const blog = await listening(launch('npm', ['start'], { cwd, env: { PORT: '0' } }))
  expect((await blog.post('/api/posts', { json: { title: 'Hello', body: 'World' } })).status).toBe(201)
  await blog.stop()
})

test.each(['package-lock.json', 'bench/package-lock.json'])('%s names no registry host', (file) => {
  expect(readFileSync(join(root, file), 'utf8')).not.toMatch(/"resolved": "http/)
})
