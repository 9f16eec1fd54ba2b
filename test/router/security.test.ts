import { allow, deny, group, json, redirect, skipRest, text } from 'kilonova'
import { expect, test, vi } from 'vitest'
import { serve } from '../support/serve.ts'

async function behind(security) {
  const action = vi.fn((req) => json({ auth: req.auth }))
  const { get, logs } = await serve([group({ security }, (r) => [r.get('/', action)])])
  return { ...(await get('/')), logs, ran: action.mock.calls.length > 0 }
}

test.each([
  ['sync', (answer) => () => answer],
  ['async', (answer) => async () => answer],
])('%s answers allow, deny and redirect', async (_, answering) => {
  expect(await behind(answering(true))).toMatchObject({ status: 200, text: '{}' })
  expect(await behind(answering(allow({ name: 'ada' })))).toMatchObject({ json: { auth: { name: 'ada' } } })
  expect(await behind(answering(false))).toMatchObject({ status: 401, ran: false, logs: [] })
  expect(await behind(answering(deny()))).toMatchObject({ status: 401, ran: false })
  expect(await behind(answering(deny({ status: 403, headers: { 'x-why': 'no' }, body: { no: 1 } })))).toMatchObject({
    status: 403,
    headers: { 'x-why': 'no' },
    json: { no: 1 },
    ran: false,
  })
  expect(await behind(answering(redirect('/login')))).toMatchObject({
    status: 302,
    headers: { location: '/login' },
    ran: false,
  })
})

test.each([[1], ['yes'], [{}], [[]], [undefined], [null], [{ type: 'allow', auth: 1 }], [json({})]])(
  'any other answer denies and is logged as a bug: %j',
  async (answer) => {
    const result = await behind(async () => answer)
    expect(result).toMatchObject({ status: 401, ran: false })
    expect(result.logs).toMatchObject([{ level: 50, err: { code: 'KN_SECURITY_ANSWER' } }])
  },
)

test('a security function that throws lets nobody in', async () => {
  expect(await behind(() => Promise.reject(new Error('down')))).toMatchObject({ status: 500, ran: false })
})

test("a nested group cannot shed its parent's check", async () => {
  const mounted = group({ prefix: '/mounted', security: false }, (r) => [r.get('/', (req) => json(req.auth))])
  const { get } = await serve([
    group({ security: (req) => req.headers.user !== undefined && allow(req.headers.user) }, (r) => [
      r.group({ prefix: '/open', security: false, plugins: [] }, (r) => [r.get('/', (req) => json(req.auth))]),
      r.group({ prefix: '/true', security: () => true }, (r) => [r.get('/', (req) => json(req.auth))]),
      r.group({ prefix: '/admin', security: (req) => req.auth === 'root' && allow('admin') }, (r) => [
        r.get('/', (req) => json(req.auth)),
      ]),
      mounted,
    ]),
  ])
  for (const path of ['/open', '/true', '/mounted']) {
    expect((await get(path)).status).toBe(401)
    expect((await get(path, { headers: { user: 'ada' } })).json).toBe('ada')
  }
  expect((await get('/admin', { headers: { user: 'ada' } })).status).toBe(401)
  expect((await get('/admin', { headers: { user: 'root' } })).json).toBe('admin')
})

test('a plugin cannot skip security', async () => {
  const plugins = [{ name: 'skip', preRequest: () => skipRest }]
  const { get } = await serve([group({ security: () => false, plugins }, (r) => [r.get('/', () => text('in'))])])
  expect((await get('/')).status).toBe(401)
})

test('a group must state its security', () => {
  expect(() => group({ prefix: '/admin' }, () => [])).toThrow('"/admin" must state its security')
  expect(() => group({ security: true }, () => [])).toThrow('must state its security')
  expect(() => group({ security: false }, (r) => [r.group({ security: undefined }, () => [])])).toThrow('must state')
})
