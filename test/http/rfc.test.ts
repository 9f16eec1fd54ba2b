import { status } from 'kilonova'
import { parseBody } from 'kilonova/plugins'
import { expect, test } from 'vitest'
import { send, serve } from '../support/serve.ts'

test.each([
  ['/closed', {}, 401, { 'www-authenticate': 'Bearer' }],
  ['/basic', {}, 401, { 'www-authenticate': 'Basic' }],
  [
    '/',
    { method: 'POST', json: 1, headers: { 'content-encoding': 'lzw' } },
    415,
    { 'accept-encoding': 'gzip, deflate, br' },
  ],
  ['/ws', {}, 426, { upgrade: 'websocket', connection: expect.stringContaining('upgrade') }],
  ['*', { method: 'OPTIONS' }, 204, {}],
])('%s %j is a %i with the headers that RFC 9110 asks for', async (path, request, code, headers) => {
  const { url } = await serve(
    (r) => [
      r.group({ security: () => false }, (r) => [r.get('/closed', () => status(204))]),
      r.get('/basic', () => status(401, { headers: { 'www-authenticate': 'Basic' } })),
      r.post('/', () => status(204)),
      r.socket('/ws', {}),
    ],
    { plugins: [parseBody()] },
  )
  expect(await send(url, path, request)).toMatchObject({ status: code, headers })
})

test('a cookie with the __Host- prefix is Secure, in development too', async () => {
  const action = (req) => req.session().then((session) => session.set('a', 1) ?? status(204))
  const { get } = await serve((r) => [r.get('/', action)], {
    environment: 'development',
    session: { cookie: { name: '__Host-s' } },
  })
  expect((await get('/')).headers['set-cookie']).toEqual([expect.stringMatching(/^__Host-s=.*Path=\/.*Secure/)])
})
