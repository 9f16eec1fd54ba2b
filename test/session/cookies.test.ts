import { allow, group, html, json, sendFile, text } from 'kilonova'
import { csrfToken } from 'kilonova/plugins'
import { describe, expect, test } from 'vitest'
import { cookieFrom, open, serve } from '../support/serve.ts'

const CROSS_SITE = { 'sec-fetch-site': 'cross-site' }

async function site(options) {
  const using = (use) => async (req) => use(await req.session(), req) ?? text('done')
  const server = await serve(
    [
      open((r) => [
        r.any(
          '/login/:name',
          using((session, req) => session.rotate() ?? session.set('user', req.params.name)),
        ),
        r.any(
          '/paid',
          using((session) => session.flash('notice', 'Paid') ?? session.set('order', 7)),
        ),
        r.any(
          '/takeover',
          using((session) => session.set('user', 'mallory')),
        ),
        r.get(
          '/me',
          using((session) =>
            json({ user: session.get('user'), order: session.get('order'), notice: session.flash('notice') }),
          ),
        ),
        r.get(
          '/page',
          using(() => html`page`),
        ),
        r.get(
          '/file',
          using(() => sendFile('package.json')),
        ),
        r.get(
          '/own',
          using(() => text('own', { headers: { 'cache-control': 'no-cache' } })),
        ),
        r.get('/form', async (req) => html`${await csrfToken(req)}`),
      ]),
      group({ security: () => allow('someone') }, (r) => [r.get('/by-token', () => html`page`)]),
    ],
    options,
  )
  const jar = new Map()
  /** As a browser, which sends no Lax cookie with another site's POST. */
  async function visit(path, { method, headers } = {}) {
    const cookie = headers ? '' : [...jar].map((pair) => pair.join('=')).join('; ')
    const answer = await server.get(path, { method, headers: { cookie, ...headers } })
    for (const [, name, value] of (answer.headers['set-cookie'] ?? []).map((line) => /(.*?)=(.*?);/.exec(line)))
      value ? jar.set(name, value) : jar.delete(name)
    return answer
  }
  return { ...server, jar, visit }
}

test('our cookie is found among others of its name', async () => {
  const { get } = await site()
  const ours = cookieFrom(await get('/login/ada'))
  const others = ['session_id=php123', `session_id=${'a'.repeat(43)}`]
  for (const cookies of [
    [...others, ours],
    [ours, ...others],
  ])
    expect((await get('/me', { headers: { cookie: cookies.join('; ') } })).json).toEqual({ user: 'ada' })
})

describe("another site's POST", () => {
  test.each([CROSS_SITE, { origin: 'https://pay.test' }, { origin: 'null' }])(
    'keeps the login, and its flash and new values arrive: %j',
    async (headers) => {
      const { visit, jar } = await site()
      await visit('/login/ada')
      await visit('/paid', { method: 'POST', headers })
      expect((await visit('/me')).json).toEqual({ user: 'ada', order: 7, notice: 'Paid' })
      expect([(await visit('/me')).json, [...jar.keys()]]).toEqual([{ user: 'ada', order: 7 }, ['session_id']])
    },
  )

  test('starts the session of a visitor who has none', async () => {
    const { visit, jar } = await site()
    await visit('/paid', { method: 'POST', headers: CROSS_SITE })
    expect((await visit('/me')).json).toEqual({ order: 7, notice: 'Paid' })
    expect([(await visit('/me')).json, [...jar.keys()]]).toEqual([{ order: 7 }, ['session_id']])
  })

  test('overwrites nothing, and the log says so', async () => {
    const { visit, logs } = await site()
    await visit('/login/ada')
    await visit('/takeover', { method: 'POST', headers: CROSS_SITE })
    expect([(await visit('/me')).json, logs]).toMatchObject([{ user: 'ada' }, [{ keys: ['user'] }]])
  })

  test('may log in, by rotate()', async () => {
    const { visit } = await site()
    await visit('/login/ada')
    await visit('/login/grace', { method: 'POST', headers: CROSS_SITE })
    expect((await visit('/me')).json).toEqual({ user: 'grace' })
  })

  test('and with SameSite=Strict its link too, keeps the login', async () => {
    const { visit } = await site({ session: { cookie: { sameSite: 'strict' } } })
    await visit('/login/ada')
    await visit('/form', { headers: CROSS_SITE })
    expect((await visit('/me')).json).toEqual({ user: 'ada' })
  })
})

test("a page of someone's own is not stored, and the rest of their session's answers are private", async () => {
  const { visit, get, jar } = await site()
  const caching = async (path) => (await visit(path)).headers['cache-control']
  expect([await caching('/page'), await caching('/form'), await caching('/by-token')]).toEqual([
    undefined,
    'private, no-cache',
    'private, no-store',
  ])
  await visit('/login/ada')
  expect([await caching('/page'), await caching('/file'), await caching('/own')]).toEqual([
    'private, no-store',
    'private, no-cache',
    'no-cache',
  ])
  expect((await visit('/me')).headers.vary).toBe('Cookie')
  const opened = await get('/file', { headers: { accept: 'text/html', cookie: `session_id=${jar.get('session_id')}` } })
  expect(opened.headers['cache-control']).toBe('private, no-store')
})

test('a cookie among the headers is private too, and so is a page however its type is spelt', async () => {
  const page = (req) => text('', { headers: { 'content-type': req.query.type } })
  const { get } = await serve([
    open((r) => [r.get('/cookie', () => text('', { headers: { 'set-cookie': 'a=1' } }))]),
    group({ security: () => allow('someone') }, (r) => [r.get('/', page)]),
  ])
  expect((await get('/cookie')).headers['cache-control']).toBe('private, no-cache')
  for (const type of ['Text/HTML', 'application/xhtml%2Bxml'])
    expect((await get(`/?type=${type}`)).headers['cache-control']).toBe('private, no-store')
})
