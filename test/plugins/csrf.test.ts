import { createApp, group, text, view } from 'kilonova'
import { csrf, csrfToken, parseBody } from 'kilonova/plugins'
import { expect, test } from 'vitest'
import { cookieFrom, folderWith, multipart, serve } from '../support/serve.ts'

async function site() {
  const views = folderWith({
    'form.liquid': "{% render 'token' %}",
    'token.liquid': '{{ csrf_token }}',
    'plain.liquid': 'hello',
  })
  const logIn = async (req) => (await req.session()).rotate() ?? text(await csrfToken(req))
  const server = await serve(
    (r) => [
      r.get('/form', () => view('form')),
      r.get('/plain', () => view('plain')),
      r.post('/login', logIn),
      r.any('/*', () => text('done')),
    ],
    { views, plugins: [parseBody(), csrf({ exclude: ['/api/', '/hooks/:id/in'] })] },
  )
  const first = await server.get('/form')
  const cookie = cookieFrom(first)
  const submit = async (token, sender = cookie) =>
    (await server.post('/save', { form: { _csrf_token: token }, headers: { cookie: sender } })).status
  return { ...server, cookie, token: first.text, submit }
}

test('a token from the very first visit works in a form, a multipart form, JSON and the header', async () => {
  const { post, put, cookie, token, submit } = await site()
  const upload = await multipart({ file: ['a.txt', 'a'], _csrf_token: token })
  expect([
    await submit(token),
    (await post('/save', { ...upload, headers: { ...upload.headers, cookie } })).status,
    (await post('/save', { json: { _csrf_token: token }, headers: { cookie } })).status,
    (await put('/save', { headers: { cookie, 'x-csrf-token': token } })).status,
  ]).toEqual([200, 200, 200, 200])
})

test('each response masks it differently, and two tabs both work', async () => {
  const { get, cookie, token, submit } = await site()
  const second = (await get('/form', { headers: { cookie } })).text
  expect([second === token, await submit(second), await submit(token)]).toEqual([false, 200, 200])
})

test("a missing, altered or other session's token is a 403, and starts no session", async () => {
  const { get, post, delete: remove, options, cookie, token, submit } = await site()
  const other = await get('/form')
  for (const bad of ['', 'x', `${token[0] === 'A' ? 'B' : 'A'}${token.slice(1)}`, other.text, 'A'.repeat(86)])
    expect(await submit(bad)).toBe(403)
  const anonymous = await post('/save', { form: { _csrf_token: token } })
  expect([anonymous.status, cookieFrom(anonymous)]).toEqual([403, undefined])
  expect([
    (await remove(`/save?_csrf_token=${token}`, { headers: { cookie } })).status,
    (await options('/save')).status,
  ]).toEqual([403, 200])
})

test('login renews the token', async () => {
  const { post, cookie, token, submit } = await site()
  const answer = await post('/login', { form: { _csrf_token: token }, headers: { cookie } })
  expect([await submit(token, cookieFrom(answer)), await submit(answer.text, cookieFrom(answer))]).toEqual([403, 200])
})

test('only a page that uses the token starts a session', async () => {
  expect(cookieFrom(await (await site()).get('/plain'))).toBeUndefined()
})

test('exclude matches whole segments of the path that the router saw', async () => {
  const { post } = await site()
  for (const path of ['/api', '/api/x', '/%61pi/x', '/hooks/7/in'])
    expect([path, (await post(path)).status]).toEqual([path, 200])
  for (const path of ['/apix', '/api%2Fx', '/API/x', '/x/../api/x', '/x?/api/', '/hooks/7'])
    expect([path, (await post(path)).status]).toEqual([path, 403])
})

test('before parseBody, it fails at boot', () => {
  const routes = [group({ prefix: '/admin', security: false, plugins: [csrf(), parseBody()] }, () => [])]
  expect(() => createApp({ routes })).toThrow(
    'KN_PLUGIN_ORDER: csrf() reads form fields, so parseBody() must come before it in group "/admin".',
  )
})
