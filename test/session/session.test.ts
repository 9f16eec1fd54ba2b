import { setTimeout as sleep } from 'node:timers/promises'
import { json, redirect, stream, text } from 'kilonova'
import { sessionStoreContract } from 'kilonova/testing'
import { expect, onTestFinished, test, vi } from 'vitest'
import { MemorySessionStore } from '../../src/session/memory-store.ts'
import { runContract } from '../support/contract.ts'
import { cookieFrom, gate, serve } from '../support/serve.ts'

runContract(
  'the memory store',
  sessionStoreContract(() => new MemorySessionStore(100)),
)

/** `visit(cookie, fn)` makes a request whose action calls `fn` with the session. */
async function site({ session, ...options } = {}) {
  const store = new MemorySessionStore(100)
  const scripts = []
  const run = async (req) => {
    const result = await scripts[req.params.n](await req.session())
    return result?.type ? result : json(result ?? null)
  }
  const server = await serve((r) => [r.get('/plain', () => text('')), r.get('/:n', run)], {
    session: { store, ...session },
    ...options,
  })
  const visit = (cookie, script, headers) =>
    server.get(`/${scripts.push(script) - 1}`, { headers: { ...(cookie && { cookie }), ...headers } })
  const start = async () => cookieFrom(await visit(undefined, (s) => s.set('user', 'ada')))
  const read = async (cookie, key = 'user') => (await visit(cookie, (s) => s.get(key))).json
  return { ...server, store, visit, start, read }
}

function travel() {
  vi.useFakeTimers({ toFake: ['Date'] })
  onTestFinished(() => void vi.useRealTimers())
  return (minutes) => vi.setSystemTime(Date.now() + minutes * 60_000)
}

test('a request that changes nothing writes nothing and gets no cookie', async () => {
  const { store, get, visit, start } = await site()
  const cookie = await start()
  const spies = ['load', 'create', 'update'].map((method) => vi.spyOn(store, method))
  const answers = [
    await get('/plain', { headers: { cookie } }),
    await visit(undefined, (s) => s.get('a') ?? s.delete('a') ?? s.rotate()),
  ]
  expect(spies.map((spy) => spy.mock.calls.length)).toEqual([0, 0, 0])
  answers.push(await visit(cookie, (s) => s.set('user', s.get('user'))))
  expect([spies.map((spy) => spy.mock.calls.length), answers.map(cookieFrom)]).toEqual([
    [1, 0, 0],
    [undefined, undefined, undefined],
  ])
})

test('get, set, delete and flash', async () => {
  const { visit, start, read } = await site()
  const cookie = await start()
  await visit(cookie, (s) => [s.delete('user'), s.set('__proto__', { at: new Date(0) }), s.flash('notice', 'hi')])
  expect([await read(cookie), await read(cookie, '__proto__'), await read(cookie, 'notice')]).toEqual([
    null,
    { at: '1970-01-01T00:00:00.000Z' },
    null,
  ])
  expect([
    (await visit(cookie, (s) => s.flash('notice'))).json,
    (await visit(cookie, (s) => s.flash('notice'))).json,
  ]).toEqual(['hi', null])
})

test.each([
  ['production', {}, true],
  ['test', {}, true],
  ['development', {}, false],
  ['development', { 'x-forwarded-proto': 'https' }, true],
])('the cookie in %s with %j', async (environment, headers, secure) => {
  const { visit } = await site({ environment, trustProxy: ['127.0.0.1'], shutdown: { idleMs: 0 } })
  const answer = await visit(
    undefined,
    (s) => s.set('a', 1) ?? text('', { headers: { 'set-cookie': 'own=1' } }),
    headers,
  )
  const [own, cookie] = answer.headers['set-cookie']
  expect([own, answer.headers['cache-control']]).toEqual(['own=1', 'private, no-cache'])
  expect(cookie.split('; ').sort()).toEqual([
    'HttpOnly',
    'Max-Age=86400',
    'Path=/',
    'SameSite=Lax',
    ...(secure ? ['Secure'] : []),
    expect.stringMatching(/^session_id=[\w-]{43}$/),
  ])
})

test('an id that the server did not issue is never adopted, and the store never sees a real one', async () => {
  const { visit, store } = await site()
  const create = vi.spyOn(store, 'create')
  const planted = `session_id=${'a'.repeat(43)}`
  const issued = cookieFrom(await visit(planted, (s) => s.set('user', 'ada')))
  expect(issued).not.toBe(planted)
  expect(JSON.stringify(create.mock.calls)).not.toContain(issued.split('=')[1])
})

test('rotate keeps the values under a new id; destroy ends the session', async () => {
  const { visit, start, read } = await site()
  const before = await start()
  const after = cookieFrom(await visit(before, (s) => s.rotate()))
  expect([await read(before), await read(after)]).toEqual([null, 'ada'])
  expect((await visit(after, (s) => s.destroy())).headers['set-cookie'][0]).toMatch(/^session_id=; Max-Age=0/)
  expect(await read(after)).toBeNull()
  const fresh = cookieFrom(await visit(await start(), (s) => s.destroy() ?? s.set('bye', 1)))
  expect([await read(fresh), await read(fresh, 'bye')]).toEqual([null, 1])
})

test('an idle session ends after an hour, and a busy one after a day', async () => {
  const pass = travel()
  const { start, read } = await site()
  const [idle, busy] = [await start(), await start()]
  const seen = []
  for (let step = 1; step <= 29; step++) {
    pass(50)
    seen.push(await read(busy))
    if (step === 2) expect(await read(idle)).toBeNull()
  }
  expect(seen).toEqual([...Array(28).fill('ada'), null])
})

test('expired sessions are swept', async () => {
  const { store, start } = await site({ session: { idleMs: 20, sweepMs: 10 } })
  expect(await start()).toBeDefined()
  await expect.poll(() => store.size).toBe(0)
})

test('a slow store is waited for before any header leaves, and a failed save is an error', async () => {
  const { store, visit, read, logs } = await site({
    plugins: [{ name: 'mark', postRequest: (_req, res) => void Object.assign(res.headers, { 'x-mark': '1' }) }],
  })
  const create = store.create.bind(store)
  const logIn = (s) => s.set('user', 'ada') ?? redirect('/')
  store.create = (...args) => sleep(200).then(() => create(...args))
  expect(await read(cookieFrom(await visit(undefined, logIn)))).toBe('ada')
  store.create = () => Promise.reject(new Error('disk full'))
  const { status, headers } = await visit(undefined, logIn)
  expect([status, headers.location, headers['set-cookie'], headers['x-mark'], logs[0].err.message]).toEqual([
    500,
    undefined,
    undefined,
    '1',
    'disk full',
  ])
})

test.each([
  ['sets a value', (s) => s.set('late', 1)],
  ['rotates', (s) => s.rotate()],
])('a slow request that %s after logout leaves the session dead', async (_, finish) => {
  const { store, visit, start } = await site()
  const cookie = await start()
  const [loaded, resume] = [gate(), gate()]
  const slow = visit(cookie, (s) => loaded.open() ?? resume.opened.then(() => finish(s)))
  await loaded.opened
  await visit(cookie, (s) => s.destroy())
  resume.open()
  expect([cookieFrom(await slow), store.size]).toEqual([undefined, 0])
})

test('a login that is sent twice logs in both times', async () => {
  const { visit, start, read } = await site()
  const cookie = await start()
  const [first, second] = [gate(), gate()]
  const logIn = (mine, other) =>
    visit(cookie, (s) => mine.open() ?? other.opened.then(() => s.rotate() ?? s.set('id', 7)))
  for (const answer of await Promise.all([logIn(first, second), logIn(second, first)]))
    expect(await read(cookieFrom(answer), 'id')).toBe(7)
})

test('two requests that set different keys both survive', async () => {
  const { visit, start, read } = await site()
  const cookie = await start()
  const [first, second] = [gate(), gate()]
  await Promise.all([
    visit(cookie, (s) => first.open() ?? second.opened.then(() => s.set('a', 1))),
    visit(cookie, (s) => second.open() ?? first.opened.then(() => s.set('b', 2))),
  ])
  expect([await read(cookie, 'a'), await read(cookie, 'b')]).toEqual([1, 2])
})

test('once the response has begun, a session can change but cannot start', async () => {
  const { visit, start, read } = await site()
  const late = (s) =>
    stream(async function* () {
      yield await sleep(1)
        .then(() => s.set('late', 1) ?? 'saved')
        .catch((error) => error.code)
    })
  const cookie = await start()
  expect([
    (await visit(cookie, (s) => late(s))).text,
    await read(cookie, 'late'),
    (await visit(undefined, late)).text,
  ]).toEqual(['saved', 1, 'KN_CLOSED'])
})

test('a flood of new sessions stays bounded, and logs nobody out', () => {
  const store = new MemorySessionStore(100)
  const session = { values: {}, expiresAt: Date.now() + 60_000 }
  store.create('member', session)
  store.load('member')
  for (let index = 0; index < 1000; index++) store.create(`flood ${index}`, session)
  expect([store.size, store.load('member')]).toEqual([100, session])
})
