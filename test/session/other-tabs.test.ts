import { json, text } from 'kilonova'
import { csrf, csrfToken, parseBody } from 'kilonova/plugins'
import { expect, onTestFinished, test, vi } from 'vitest'
import { gate, serve } from '../support/serve.ts'

const BROWSER = { 'user-agent': 'Mozilla/5.0', 'sec-fetch-site': 'same-origin' }

async function site(headers = BROWSER) {
  const [arrived, released] = [gate(), gate()]
  const using = (use) => async (req) => (await use(await req.session(), req)) ?? text('done')
  const server = await serve(
    (r) => [
      r.get('/form', async (req) => text(await csrfToken(req))),
      r.get('/slow', async (req) => {
        arrived.open()
        await released.opened
        const session = await req.session()
        session.set('seen', req.query.seen)
        return text(await csrfToken(req))
      }),
      r.any(
        '/set/:key',
        using((session, req) => session.set(req.params.key, true)),
      ),
      r.get(
        '/login',
        using((session) => session.rotate() ?? session.set('user', 'ada')),
      ),
      r.get(
        '/logout',
        using((session) => session.destroy()),
      ),
      r.get(
        '/has/:key',
        using((session, req) => json(session.get(req.params.key))),
      ),
    ],
    { plugins: [parseBody(), csrf()] },
  )
  const jar = new Map()
  async function visit(path, options) {
    const cookie = [...jar].map((pair) => pair.join('=')).join('; ')
    const answer = await server.get(path, { ...options, headers: { ...headers, cookie } })
    for (const [, name, value] of (answer.headers['set-cookie'] ?? []).map((line) => /(.*?)=(.*?);/.exec(line)))
      value ? jar.set(name, value) : jar.delete(name)
    return answer
  }
  /** Runs `between` after a slow request has begun, and before it ends. */
  async function around(path, between) {
    const slow = visit(path)
    await arrived.opened
    await between()
    released.open()
    await slow
  }
  return { jar, visit, around, has: async (key) => (await visit(`/has/${key}`)).json }
}

test.each([
  ['/slow', ['/form']],
  ['/slow?seen=1', ['/form']],
  ['/slow', []],
  ['/slow?seen=1', []],
])('%s, begun after %j, does not replace a login in another tab', async (path, before) => {
  const { visit, around, has } = await site()
  for (const page of before) await visit(page)
  await around(path, async () => (await visit('/form')) && (await visit('/login')) && has('user'))
  expect([await has('user'), await has('seen')]).toEqual(['ada', path === '/slow' ? null : '1'])
  await visit('/logout')
  expect([await has('user'), await has('seen')]).toEqual([null, null])
})

test("a new visitor's overlapping requests all keep their values", async () => {
  const { visit, has } = await site()
  const keys = ['a', 'b', 'c', 'd', 'e']
  await Promise.all(keys.map((key) => visit(`/set/${key}`)))
  await Promise.all(keys.map(has))
  expect(await Promise.all(keys.map(has))).toEqual(keys.map(() => true))
})

test('so does one that ends after the next page has loaded', async () => {
  const { visit, around, has } = await site()
  await around('/slow?seen=1', async () => (await visit('/set/a')) && visit('/set/b'))
  expect([await has('a'), await has('b'), await has('seen')]).toEqual([true, true, '1'])
})

test('the forms of tabs that opened together can all be sent', async () => {
  const { visit } = await site()
  const forms = await Promise.all([visit('/form'), visit('/form'), visit('/form')])
  for (const { text } of forms)
    expect((await visit('/set/a', { method: 'POST', form: { _csrf_token: text } })).status).toBe(200)
})

test('in the end one cookie is left', async () => {
  const { visit, jar, has } = await site()
  await Promise.all([visit('/set/a'), visit('/set/b')])
  vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 600_000 })
  onTestFinished(() => void vi.useRealTimers())
  expect([await has('a'), await has('b'), [...jar.keys()]]).toEqual([true, true, ['session_id']])
})

test('a session does not come back once its own cookie is cleared', async () => {
  const { visit, jar, has } = await site()
  await visit('/login')
  jar.delete('session_id')
  expect(await has('user')).toBe(null)
})

test("a planted cookie does not draw a login into someone else's session", async () => {
  const [{ visit, jar, has }, planted] = [await site(), new Map()]
  await visit('/set/a')
  for (const entry of jar) planted.set(...entry)
  jar.clear()
  await visit('/login')
  jar.set('session_id_rotated', planted.get('session_id')).set('session_id_new_0', planted.get('session_id'))
  expect(await has('user')).toBe('ada')
  jar.clear()
  jar.set('session_id', planted.get('session_id'))
  expect(await has('user')).toBe(null)
})

test('any other client gets one cookie, also after its session has ended', async () => {
  const { visit, jar } = await site({})
  jar.set('session_id', 'a'.repeat(43))
  expect((await visit('/set/a')).headers['set-cookie']).toEqual([expect.stringMatching(/^session_id=/)])
})

test('a logout changes a cookie that scripts can see, so that the browser drops the pages that it keeps for Back', async () => {
  const { visit } = await site()
  await visit('/login')
  const readable = (await visit('/logout')).headers['set-cookie'].filter((line) => !line.includes('HttpOnly'))
  expect(readable).toEqual([expect.stringMatching(/^session_id_ended=\d+;/)])
})
