import { json, stream, text } from 'kilonova'
import { compress, etag } from 'kilonova/plugins'
import { expect, test } from 'vitest'
import { serve } from '../support/serve.ts'

const DATE = 'Wed, 01 Jan 2020 00:00:00 GMT'
const routes = (r) => [
  r.any(
    '/',
    (req) =>
      req.setCookie('seen', '1') ??
      text((req.query.v ?? 'a').repeat(2000), { headers: { 'cache-control': 'max-age=5' } }),
  ),
  r.get('/gone', () => json('gone', { status: 410 })),
  r.get('/stream', () => stream(['a'])),
  r.get('/own', () => stream(['a'], { headers: { etag: 'W/"v1"', 'last-modified': DATE } })),
]

test.each([
  ['alone', () => [etag()]],
  ['before compress', () => [etag(), compress()]],
  ['after compress', () => [compress(), etag()]],
])('%s, the same body is a 304 with its headers, and another a 200', async (_, plugins) => {
  const { get, head } = await serve(routes, { plugins: plugins() })
  const gzip = { 'accept-encoding': 'gzip' }
  const first = await get('/', { headers: gzip })
  const headers = { ...gzip, 'if-none-match': `"other", ${first.headers.etag}`, 'cache-control': 'max-age=0' }
  const again = await get('/', { headers })
  const { etag, vary, 'set-cookie': cookies } = first.headers
  expect(again).toMatchObject({
    status: 304,
    text: '',
    headers: { etag, 'set-cookie': cookies, 'cache-control': 'max-age=5' },
  })
  expect([again.headers.vary, again.headers['content-encoding']]).toEqual([vary, undefined])
  expect([(await head('/', { headers })).status, (await get('/?v=b', { headers })).status]).toEqual([304, 200])
})

test("a POST, an error and a stream are left alone, and a reply's own validators are honoured", async () => {
  const { get, post } = await serve(routes, { plugins: [etag()] })
  const headers = { 'if-none-match': '*' }
  for (const answer of [
    await post('/', { headers }),
    await get('/gone', { headers }),
    await get('/stream', { headers }),
  ])
    expect([answer.text.length > 0, answer.headers.etag]).toEqual([true, undefined])
  const statusWith = async (headers) => (await get('/own', { headers })).status
  expect([
    await statusWith({ 'if-none-match': '"v1"' }),
    await statusWith({ 'if-modified-since': DATE }),
    await statusWith({ 'if-none-match': '"v0"', 'if-modified-since': DATE }),
    await statusWith({ 'if-match': '"v0"' }),
  ]).toEqual([304, 304, 200, 412])
})

test('a tag may hold a comma', async () => {
  const { get } = await serve((r) => [r.get('/', () => text('a', { headers: { etag: '"a,b"' } }))], {
    plugins: [etag()],
  })
  expect((await get('/', { headers: { 'if-none-match': '"x", "a,b"' } })).status).toBe(304)
})
