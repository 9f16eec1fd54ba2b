import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { openBrowser } from '../support/blog.ts'
import { cliIn, newApp } from '../support/cli.ts'
import { listening, projectWith } from '../support/process.ts'
import { folderWith, rawConnection } from '../support/serve.ts'
import { services } from '../support/services.ts'
import { connectSocket } from '../support/socket.ts'

const editor = (cwd) => (path, from, to) =>
  writeFileSync(join(cwd, path), readFileSync(join(cwd, path), 'utf8').replace(from, to))

test.runIf(services.chromium)(
  'dev reloads the browser, shows a syntax error, recovers, and runs watchers',
  { timeout: 180_000 },
  async () => {
    const { cwd, start } = await newApp()
    const edit = editor(cwd)
    edit(
      'package.json',
      '"kilonova": {',
      `$& "watchers": [["node", "-e", "console.log('watching'); setInterval(() => {}, 1000)"]],`,
    )
    edit('src/routes.ts', "r.get('/', ", "r.socket('/ws', { message: (socket, data) => socket.send(data) }), $&")
    const dev = await listening(start('dev --port 0'))
    await dev.waitFor(/watching/)
    const socket = await connectSocket(dev.url, '/ws', { origin: dev.url })
    socket.ws.send('through')
    await expect.poll(() => socket.messages).toEqual(['through'])

    const page = await (await openBrowser()).newPage()
    await page.goto(dev.url)
    const shows = (text) => page.getByText(text).first().waitFor({ timeout: 60_000 })
    edit('views/home/index.liquid', 'Welcome', 'Greetings')
    await shows('Greetings to shop')
    expect(dev.output).not.toContain('Restarting')
    edit('src/controllers/home.ts', "'shop'", "'mall' +")
    await shows(/home\.ts:\d+/)
    expect((await dev.get('/')).status).toBe(500)
    edit('src/controllers/home.ts', ' +', '')
    await shows('Greetings to mall')

    // Only dev itself is signalled, and its output closes only when the app and the watcher have gone too.
    dev.child.kill('SIGTERM')
    expect(await dev.exited).toBe(0)
  },
)

test('a schema can be changed and migrated while dev holds the embedded database', { timeout: 240_000 }, async () => {
  const { cwd, ok, run, start } = await newApp()
  await ok('gen resource note title')
  const dev = await listening(start('dev', { PORT: '0' }))
  await dev.waitFor(/2 migration\(s\) are pending/)
  expect(await ok('db migrate')).toMatch(/Migrated \d+_create_notes/)
  expect((await dev.post('/api/notes', { json: { title: 'Kept' } })).status).toBe(201)

  editor(cwd)('src/schemas/note.ts', /(?<!\w)title(?=[:'])/g, 'headline')
  expect(await run('db generate')).toMatchObject({
    code: 1,
    output: expect.stringContaining('was it renamed to notes.headline'),
  })
  await ok('db generate headline --rename notes.title=headline')
  await ok('db migrate')
  expect((await dev.get('/api/notes/1')).json.headline).toBe('Kept')

  const repl = start('console')
  repl.child.stdin.end(
    'const note = await repo.get(Note, 1)\nawait Promise.reject(new Error("oops"))\n[\nnote.headline, await repo.count(from(Note))]\n',
  )
  expect([await repl.exited, repl.stdout]).toEqual([0, expect.stringMatching(/oops.*\[ 'Kept', 1 \]/s)])

  await ok('db rollback 1')
  expect(JSON.parse(await ok('db status --json')).map(({ state }) => state)).toEqual(['applied', 'applied', 'pending'])

  // Under src, a folder called public holds code like any other.
  mkdirSync(join(cwd, 'src/controllers/public'))
  writeFileSync(join(cwd, 'src/controllers/public/pages.ts'), '')
  await dev.waitFor(/public.pages\.ts changed\. Restarting/)
  expect((await dev.get('/')).status).toBe(200)
  await dev.stop('SIGINT')
  expect(existsSync(join(cwd, 'node_modules/.cache/kilonova/dev.json'))).toBe(false)
})

test('what the app writes neither reloads the browser nor restarts it', { timeout: 120_000 }, async () => {
  const cwd = projectWith({
    'public/avatar.png': 'old',
    'public/style.css': 'old',
    'uploads/.keep': '',
    'app.js': `import { createWriteStream, writeFileSync } from 'node:fs'
import { writeFile } from 'node:fs/promises'
import { createApp, group, text } from 'kilonova'
async function save() {
  for (const path of ['uploads/x.png', 'public/avatar.png', 'public/page.html']) await writeFile(path, 'new')
  writeFileSync('state.json', '{}')
  createWriteStream('x.log').end('line')
  return text('saved')
}
export default createApp({ routes: [group({ security: false }, (r) => [r.post('/', save)])] })`,
  })
  const dev = await listening(cliIn(cwd).start('dev --port 0'))
  const events = await rawConnection(new URL(dev.url).port, 'GET /__kilonova/events HTTP/1.1\r\nHost: a\r\n\r\n')
  const versions = () => events.received.split('data: ').length - 1
  await expect.poll(versions).toBe(1)
  await dev.post('/')
  writeFileSync(join(cwd, 'by-another-program.log'), 'line')
  await sleep(1500) // Several of the watcher's rounds, since nothing is to happen.
  expect([versions(), dev.output.includes('Restarting')]).toEqual([1, false])
  writeFileSync(join(cwd, 'public/style.css'), 'new')
  await expect.poll(versions).toBe(2)
})

test.runIf(services.chromium)(
  'eight tabs reload when a file outside the folder changes',
  { timeout: 120_000 },
  async () => {
    const shared = join(folderWith({ 'shared.mjs': "export default 'old'" }), 'shared.mjs')
    const cwd = projectWith({
      'app.js': `import { createApp, group, html } from 'kilonova'
import word from ${JSON.stringify(shared)}
export default createApp({ routes: [group({ security: false }, (r) => [r.get('/', () => html\`<p>\${word}</p>\`)])] })`,
    })
    const dev = await listening(cliIn(cwd).start('dev --port 0'))
    const profile = await (await openBrowser()).newContext()
    const tabs = await Promise.all(Array.from({ length: 8 }, () => profile.newPage()))
    for (const tab of tabs) await tab.goto(dev.url, { timeout: 15_000 })
    await tabs.shift().close()
    writeFileSync(shared, "export default 'new'")
    const shown = () => Promise.all(tabs.map((tab) => tab.evaluate('document.body.innerText').catch(String)))
    await expect.poll(shown, { timeout: 30_000 }).toEqual(Array(7).fill('new'))
  },
)
