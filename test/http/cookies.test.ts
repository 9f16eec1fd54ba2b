import { readFileSync } from 'node:fs'
import { allow, createApp, group, json, Secret, status, stream, text } from 'kilonova'
import { expect, onTestFinished, test, vi } from 'vitest'
import { cookieFrom, serve } from '../support/serve.ts'
import { connectSocket } from '../support/socket.ts'

const [OLD, NEW] = ['o'.repeat(32), 'n'.repeat(32)]

async function site(options = {}) {
  const server = await serve(
    (r) => [
      r.get('/set', (req) => req.setCookie(...JSON.parse(req.query.args)) ?? text('set')),
      r.get('/plain', (req) => json(req.cookies)),
      r.get('/signed', (req) => json(req.signedCookies)),
    ],
    options,
  )
  return {
    ...server,
    set: (...args) => server.get(`/set?args=${encodeURIComponent(JSON.stringify(args))}`),
    read: async (kind, cookie) => (await server.get(`/${kind}`, { headers: { cookie } })).json,
  }
}

test('a cookie that a script set is read as UTF-8, beside one in Latin-1', async () => {
  const { read } = await site()
  const utf8 = Buffer.from('city=Köln; größe=東京; à=voilà').toString('latin1')
  expect(await read('plain', `${utf8}; old=caf\xe9; escaped=K%C3%B6ln`)).toEqual({
    city: 'Köln',
    größe: '東京',
    à: 'voilà',
    old: 'café',
    escaped: 'Köln',
  })
})

test('a cookie is HttpOnly, Lax and Secure unless told, and any text comes back as it was', async () => {
  const { set, read } = await site()
  const answer = await set('note', 'a; b="é" 100% +\n', { maxAgeSeconds: 60 })
  expect(answer.headers['set-cookie'][0]).toMatch(/^note=[^;]+; Max-Age=60; Path=\/; HttpOnly; Secure; SameSite=Lax$/)
  expect(answer.headers['cache-control']).toBe('private, no-cache')
  expect(await read('plain', cookieFrom(answer))).toEqual({ note: 'a; b="é" 100% +\n' })
  const open = await set('a', '1', {
    httpOnly: false,
    secure: false,
    sameSite: 'strict',
    path: '/x',
    domain: 'example.test',
  })
  expect(open.headers['set-cookie']).toEqual(['a=1; Domain=example.test; Path=/x; SameSite=Strict'])
})

test('over plain HTTP in development it is Secure only where browsers demand that', async () => {
  const { set } = await site({ environment: 'development' })
  const isSecure = async (...args) => (await set(...args)).headers['set-cookie'][0].includes('Secure')
  expect([
    await isSecure('a', '1'),
    await isSecure('__Host-a', '1'),
    await isSecure('a', '1', { sameSite: 'none' }),
  ]).toEqual([false, true, true])
})

test('plugins, security functions and actions all set cookies, whatever the answer', async () => {
  const plugin = {
    name: 'both',
    preRequest: (req) => req.setCookie('pre', '1'),
    postRequest: (req) => req.setCookie('post', '1'),
  }
  function security(req) {
    req.setCookie('security', 'first')
    req.clearCookie('security')
    return req.path !== '/denied'
  }
  const { get, url } = await serve(
    [
      group({ security }, (r) => [
        r.get('/denied', () => text('in')),
        r.get('/fails', () => JSON.parse('{')),
        r.get(
          '/own',
          async (req) => (await req.session()).set('a', 1) ?? status(204, { headers: { 'set-cookie': 'own=1' } }),
        ),
        r.socket('/ws', {}),
      ]),
    ],
    { plugins: [plugin] },
  )
  const names = ({ headers }) =>
    headers['set-cookie'].map((line) => line.replace(/=[^;]*(; Max-Age=0)?.*/, '$1')).sort()
  const always = ['post', 'pre', 'security; Max-Age=0']
  for (const answer of [await get('/denied'), await get('/fails'), await connectSocket(url, '/ws')])
    expect(names(answer)).toEqual(always)
  expect(names(await get('/own'))).toEqual(['own', ...always, 'session_id'])
})

test.each([
  [['a', 'x'.repeat(4096)], 'browsers drop'],
  [['a b', '1'], 'not valid'],
  [['a', 7], 'a number'],
  [['a', '1', { maxAge: 5 }], 'no option "maxAge"'],
  [['a', '1', { maxAgeSeconds: 1.5 }], 'whole number'],
  [['a', '1', { path: 'x' }], 'path'],
  [['__Host-a', '1', { domain: 'example.test' }], 'Domain'],
  [['a', '1', { sameSite: 'none', secure: false }], 'Secure'],
  [['a', '1', { signed: true }], 'createApp({ secret })'],
])('a cookie that a browser would drop is an error: %#', async (args, words) => {
  const { set, logs } = await site()
  expect([(await set(...args)).status, logs[0].msg]).toEqual([500, expect.stringContaining(words)])
})

test('a cookie set after the headers have left is an error', async () => {
  function* late(req) {
    yield 'a'
    req.setCookie('a', '1')
  }
  const { get, logs } = await serve((r) => [r.get('/', (req) => stream(late(req)))])
  await expect(get('/')).rejects.toThrow()
  expect(logs[0].err.message).toContain('no cookie can be set')
})

test('a signed cookie is good only unaltered, under its own name, and until it expires', async () => {
  const { set, read } = await site({ secret: new Secret(NEW) })
  const cookie = cookieFrom(await set('role', 'user.é', { signed: true, maxAgeSeconds: 60 }))
  expect(await read('signed', `role=forged; ${cookie}; role=other; plain=1`)).toEqual({ role: 'user.é' })
  for (const bad of [
    cookie.replace('user', 'root'),
    cookie.replace('role', 'rank'),
    cookie.replace(/\.\d+\./, '..'),
    'role=user',
  ])
    expect(await read('signed', bad)).toEqual({})
  vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 62_000 })
  onTestFinished(() => void vi.useRealTimers())
  expect(await read('signed', cookie)).toEqual({})
})

test('the first secret signs, and all are accepted', async () => {
  const [before, during, after] = await Promise.all(
    [OLD, [NEW, OLD], [NEW, undefined]].map((secret) => site({ secret })),
  )
  const from = async ({ set }) => cookieFrom(await set('a', '1', { signed: true }))
  expect([
    await during.read('signed', await from(before)),
    await after.read('signed', await from(during)),
    await after.read('signed', await from(before)),
  ]).toEqual([{ a: '1' }, { a: '1' }, {}])
})

test('a cookie that format 1 signed still opens', async () => {
  const { secret, cookie, values } = JSON.parse(readFileSync('test/formats/signed-cookie-1.json', 'utf8'))
  expect(await (await site({ secret })).read('signed', cookie)).toEqual(values)
})

test('a weak or missing secret fails at boot', () => {
  const boot = (secret) => () => createApp({ routes: [], environment: 'production', secret })
  for (const secret of ['short', '', [NEW, 7]]) expect(boot(secret)).toThrow('at least 32 characters')
  expect(boot([undefined, OLD])).toThrow('The first secret')
})

test('a reply that depends on a cookie, or on who asks, is not cached for others', async () => {
  const cached = { headers: { 'cache-control': 'max-age=60' } }
  const { get } = await serve([
    group({ security: false }, (r) => [r.get('/theme', (req) => text(`${req.cookies.theme}`, cached))]),
    group({ security: (req) => allow(req.headers['x-api-key']) }, (r) => [r.get('/me', (req) => text(req.auth))]),
  ])
  expect((await get('/theme')).headers.vary).toBe('Cookie')
  expect((await get('/me', { headers: { 'x-api-key': 'a' } })).headers['cache-control']).toBe('private, no-cache')
})

test('a cookie for another domain, and a key that another site cannot delete, are logged', async () => {
  const { get, post, logs } = await serve((r) => [
    r.get('/', (req) => req.setCookie('a', 'b', { domain: req.query.domain }) ?? text('')),
    r.post('/', async (req) => (await req.session()).delete('cart') ?? text('')),
  ])
  for (const domain of ['.Shop.test', 'www.shop.test', 'op.test'])
    await get(`/?domain=${domain}`, { headers: { host: 'www.shop.test:8080' } })
  await post('/', { headers: { 'sec-fetch-site': 'cross-site' } })
  expect(logs).toMatchObject([{ domain: 'op.test' }, { keys: ['cart'] }])
})
