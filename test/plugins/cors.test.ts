import { group, json, status } from 'kilonova'
import { cors } from 'kilonova/plugins'
import { expect, test } from 'vitest'
import { open, serve } from '../support/serve.ts'

const origin = 'https://app.example'
const from = (origin, more) => ({ headers: { origin, ...more } })
const routes = [
  open((r) => [
    r.get('/200', () => json(1, { headers: { vary: 'Cookie' } })),
    r.get('/422', () => status(422)),
    r.get('/500', () => JSON.parse('{')),
  ]),
  group({ security: () => false }, (r) => [r.get('/401', () => json(1))]),
]

test.each([200, 401, 404, 422, 500])('a listed origin can read a %i', async (code) => {
  const { get } = await serve(routes, {
    plugins: [cors({ origins: [`${origin}/`], credentials: true, expose: ['x-total'] })],
  })
  expect(await get(`/${code}`, from(origin))).toMatchObject({
    status: code,
    headers: {
      'access-control-allow-origin': origin,
      'access-control-allow-credentials': 'true',
      'access-control-expose-headers': 'x-total',
    },
  })
})

test('any other origin gets nothing, and caches are told', async () => {
  const { get } = await serve(routes, { plugins: [cors({ origins: [origin] })] })
  for (const options of [from(`${origin}.evil.example`), from('null'), {}]) {
    const { headers } = await get('/200', options)
    expect([headers['access-control-allow-origin'], headers.vary]).toEqual([undefined, 'Cookie, Origin'])
  }
})

test('a preflight is answered before security, by the plugins of the route it asks about', async () => {
  const { options } = await serve([
    open((r) => [r.get('/posts', () => json(1)), r.any('/*', () => json(1))]),
    group({ security: () => false, plugins: [cors({ origins: [origin] })] }, (r) => [r.put('/posts', () => json(1))]),
  ])
  const asking = { 'access-control-request-method': 'PUT', 'access-control-request-headers': 'authorization' }
  expect(await options('/posts', from(origin, asking))).toMatchObject({
    status: 204,
    headers: {
      'access-control-allow-origin': origin,
      'access-control-allow-headers': 'authorization',
      'access-control-allow-methods': expect.stringContaining('PUT'),
    },
  })
  expect(Object.keys((await options('/posts', from('https://evil.example', asking))).headers).join()).not.toContain(
    'access-control',
  )
})

test('a wildcard works without credentials, and fails at boot with them', async () => {
  const { get } = await serve(routes, { plugins: [cors({ origins: '*' })] })
  expect((await get('/200', from(origin))).headers['access-control-allow-origin']).toBe('*')
  for (const origins of ['*', [origin, '*']]) expect(() => cors({ origins, credentials: true })).toThrow('wildcard')
  for (const bad of ['app.example', 'null', `${origin}/path`, 'https://*.example'])
    expect(() => cors({ origins: [bad] })).toThrow('not an origin')
})
