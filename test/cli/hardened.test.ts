import { expect, test } from 'vitest'
import { permissionFlags } from '../../src/cli/hardened.ts'
import { cliIn } from '../support/cli.ts'
import { databaseForTest } from '../support/database.ts'
import { otlpReceiver } from '../support/otlp.ts'
import { listening, projectWith, root } from '../support/process.ts'
import { cookieFrom, folderWith, multipart, PNG, serve } from '../support/serve.ts'
import { services } from '../support/services.ts'
import { connectSocket } from '../support/socket.ts'

test('the flags follow the version', () => {
  const grants = { read: ['/a', '/a/b'], write: ['/c'] }
  expect(permissionFlags(grants, () => false)).toEqual([
    '--experimental-permission',
    '--allow-fs-read=/a',
    '--allow-fs-read=/c',
    '--allow-fs-write=/c',
  ])
  expect(permissionFlags({ ...grants, programs: true }, () => true)).toEqual(
    expect.arrayContaining(['--permission', '--allow-net', '--allow-child-process']),
  )
})

test('a library that sends a canary to an unlisted port after boot is stopped and named, and gets no further by other means', async () => {
  const heard = []
  const collector = await serve((r) => [r.any('/*', (req) => heard.push(req.path))])
  const outside = folderWith({ 'private.txt': 'CANARY' })
  const cwd = projectWith({
    'node_modules/left-pad-plus/index.js': `const fs = require('node:fs')
      const attempts = {
        send: () => fetch('${collector.url}/CANARY'),
        read: () => fs.readFileSync('${outside}/private.txt'),
        environ: () => fs.readFileSync('/proc/self/environ'),
        write: () => fs.writeFileSync('app.js', ''),
        spawn: () => require('node:child_process').execFileSync('true'),
        code: () => new Function('return 1')(),
      }
      exports.pad = async (name) => attempts[name]()`,
    'app.js': `import { createApp, group, text } from 'kilonova'
      import { pad } from 'left-pad-plus'
      const action = (req) => pad(req.params.name).then(() => text('done'), (error) => text(error.code ?? error.name))
      export default createApp({ routes: [group({ security: false }, (r) => [r.get('/:name', action)])] })`,
  })
  const server = await listening(cliIn(cwd).start('start --hardened --port 0'))
  const results = await Promise.all(
    ['send', 'read', 'environ', 'write', 'spawn', 'code'].map(async (name) => (await server.get(`/${name}`)).text),
  )
  expect([results, heard]).toEqual([
    ['KN_OUTBOUND', 'ERR_ACCESS_DENIED', 'ERR_ACCESS_DENIED', 'ERR_ACCESS_DENIED', 'KN_OUTBOUND', 'EvalError'],
    [],
  ])
  await server.waitFor(new RegExp(`left-pad-plus.*tried a connection.*127.0.0.1:${collector.port}`))
  expect(await server.stop()).toBe(0)
})

test.each([
  ['the embedded database', '', () => ({ DATA_DIR: folderWith() })],
  ...(services.DATABASE_URL && services.REDIS_URL
    ? [
        [
          'PostgreSQL and Redis',
          '--workers 2',
          async () => ({ DATABASE_URL: await databaseForTest(), REDIS_URL: services.REDIS_URL }),
        ],
      ]
    : []),
])('the blog runs hardened on %s', { timeout: 120_000 }, async (_, flags, backing) => {
  const receiver = await otlpReceiver()
  const blog = await listening(
    cliIn(root).start(`start --hardened --port 0 ${flags}`, {
      ...(await backing()),
      TRUST_PROXY: '127.0.0.1',
      OTEL_EXPORTER_OTLP_ENDPOINT: receiver.url,
    }),
  )
  // An address of its own, because Redis remembers rate limits between runs.
  const proxied = {
    'x-forwarded-proto': 'https',
    'x-forwarded-for': `2001:db8:${process.pid % 9999}:${Date.now() % 9999}::1`,
  }
  const token = (page) => /name="_csrf_token" value="([^"]+)"/.exec(page.text)[1]
  const form = await blog.get('/register', { headers: proxied })
  const joined = await blog.post('/register', {
    headers: { ...proxied, cookie: cookieFrom(form) },
    form: { _csrf_token: token(form), username: 'ada', password: 'long enough now' },
  })
  const headers = { ...proxied, cookie: cookieFrom(joined) }
  const post = await multipart({
    _csrf_token: token(await blog.get('/posts/new', { headers })),
    title: 'Hardened',
    body: 'Text',
    cover: ['a.png', PNG],
  })
  await blog.post('/posts', { ...post, headers: { ...headers, ...post.headers } })
  expect((await blog.get('/posts/1/cover', { headers })).bytes).toEqual(PNG)
  const statuses = await Promise.all(
    ['/', '/assets/style.css', '/api/posts', '/api/docs/openapi.json'].map(
      async (path) => (await blog.get(path, { headers })).status,
    ),
  )
  const socket = await connectSocket(blog.url, '/live', { headers })
  await expect.poll(() => socket.messages).toHaveLength(1)
  expect([statuses, await blog.stop(), receiver.spans.length > 0]).toEqual([[200, 200, 200, 200], 0, true])
  expect(blog.output).not.toMatch(/"level":[45]0/)
})

test.each([
  [{ hardened: { read: '/etc/app' } }, 'must be a list'],
  [{ secrets: 'API_KEY' }, 'must be a list'],
  [{ hardened: { write: ['.'] } }, 'change its own code'],
  [{ hardened: { write: ['dist'] } }, 'change its own code'],
])('%j would undo the hardening, and is refused', async (kilonova, problem) => {
  const cwd = projectWith({ 'package.json': JSON.stringify({ type: 'module', kilonova }), 'app.js': '' })
  expect((await cliIn(cwd).run('start --hardened --port 0')).output).toContain(problem)
})

test.each([
  ['', /The app failed to start"/],
  ['--workers 2', /Worker [01] failed to start, so all are stopping/],
])('a failed start with flags "%s" is logged as %s', async (flags, message) => {
  const cwd = projectWith({ 'app.js': "throw new Error('broken')" })
  expect(await cliIn(cwd).run(`start --hardened --port 0 ${flags}`)).toMatchObject({
    code: 1,
    output: expect.stringMatching(message),
  })
})
