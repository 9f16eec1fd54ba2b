import { deny, group, json, redirect, sendFile, status, text } from 'kilonova'
import { expect, test } from 'vitest'
import { open, serve } from '../support/serve.ts'

const browser = { headers: { accept: 'text/html,application/xhtml+xml,*/*;q=0.8' } }
const crash = () => {
  throw new Error('the <secret> detail')
}

test('defaults answer HTML or JSON by Accept', async () => {
  const { get } = await serve(() => [])
  expect(await get('/')).toMatchObject({ status: 404, json: { error: 'Not Found' }, headers: { vary: 'Accept' } })
  expect((await get('/', browser)).text).toContain('<h1>404 Not Found</h1>')
  expect((await get('/', { headers: { accept: 'text/html;q=0.1, application/json' } })).json).toBeDefined()
})

test('r.status overrides the default for any code, and keeps status and headers', async () => {
  const custom = (_req, failure) =>
    json({ custom: failure.status, message: failure.message, error: failure.error?.message })
  const { get, post } = await serve([
    open((r) => [
      ...[202, 401, 404, 405, 418, 500].map((code) => r.status(code, custom)),
      r.get('/crash', crash),
      r.get('/reject', async () => crash()),
      r.get('/teapot', () => status(418, { message: 'short and stout' })),
      r.get('/later', () => status(202)),
      r.get('/own', () => status(404, { body: 'mine' })),
    ]),
    group({ security: () => deny({ headers: { 'www-authenticate': 'Bearer' } }) }, (r) => [r.get('/private', crash)]),
  ])
  expect(await post('/nowhere')).toMatchObject({ status: 404, json: { custom: 404 } })
  expect(await post('/crash')).toMatchObject({ status: 405, json: { custom: 405 }, headers: { allow: 'GET, HEAD' } })
  expect(await get('/private')).toMatchObject({
    status: 401,
    json: { custom: 401 },
    headers: { 'www-authenticate': 'Bearer' },
  })
  expect(await get('/teapot')).toMatchObject({ status: 418, json: { message: 'short and stout' } })
  expect(await get('/later')).toMatchObject({ status: 202, json: { custom: 202 } })
  expect((await get('/own')).text).toBe('mine')
  for (const path of ['/crash', '/reject'])
    expect(await get(path)).toMatchObject({ status: 500, json: { error: 'the <secret> detail' } })
})

test('the status action with the longest prefix answers, and may choose another status', async () => {
  const { get } = await serve([
    group({ prefix: '/api', security: false }, (r) => [r.status(404, () => text('api'))]),
    group({ prefix: '/old', security: false }, (r) => [r.status(404, () => redirect('/'))]),
    open((r) => [r.status(404, () => text('site'))]),
  ])
  expect([(await get('/api/x')).text, (await get('/apix')).text, (await get('/old/x')).status]).toEqual([
    'api',
    'site',
    302,
  ])
})

test('a crash inside a status action cannot loop', async () => {
  const { get, logs } = await serve((r) => [
    r.status(404, crash),
    r.status(500, crash),
    r.status(410, () => status(410)),
    r.get('/gone', () => status(410)),
  ])
  expect(await get('/')).toMatchObject({ status: 500, json: { error: 'Internal Server Error' } })
  expect(logs).toHaveLength(2)
  expect(await get('/gone')).toMatchObject({ status: 410, json: { error: 'Gone' } })
})

test('development shows stack and source, escaped', async () => {
  const { get } = await serve((r) => [r.get('/', crash)], { environment: 'development' })
  const { text } = await get('/', browser)
  expect(text).toContain('the &lt;secret&gt; detail')
  expect(text).toMatch(/<mark>.*throw new Error/)
  expect((await get('/')).json.stack).toContain('errors.test.ts')
})

test.each([
  { environment: 'production' },
  { environment: 'dev' },
  { environment: 'development', errors: { stackTraces: false } },
])('nothing of the error shows with %j', async (options) => {
  const { get, logs } = await serve((r) => [r.get('/', crash)], options)
  expect((await get('/')).text).toBe('{"error":"Internal Server Error"}')
  expect((await get('/', browser)).text).not.toMatch(/secret|errors\.test/)
  expect(logs[0].err.message).toContain('secret')
})

test('error pages can be switched off', async () => {
  const { get } = await serve((r) => [r.get('/', crash)], { environment: 'development', errors: { pages: false } })
  expect(await get('/', browser)).toMatchObject({ status: 500, text: '' })
})

test("a file as an error page is sent whole, and the refusal's Vary is kept", async () => {
  const { get } = await serve((r) => [
    r.status(404, () => sendFile('package.json')),
    r.get('/', () => status(401, { headers: { vary: 'Authorization' } })),
  ])
  expect(await get('/missing', { headers: { 'if-none-match': '*', range: 'bytes=0-2' } })).toMatchObject({
    status: 404,
    json: { name: 'kilonova' },
  })
  expect((await get('/')).headers.vary).toBe('Authorization, Accept')
})

test('among status actions, a static prefix beats a parameter', async () => {
  const naming = (prefix) => group({ prefix, security: false }, (r) => [r.status(404, () => text(prefix))])
  const { get } = await serve([naming('/o/:org'), naming('/o/admin'), naming('/:any/admin')])
  expect([(await get('/o/admin/x')).text, (await get('/o/acme/x')).text]).toEqual(['/o/admin', '/o/:org'])
})
