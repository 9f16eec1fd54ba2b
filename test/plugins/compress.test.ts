import { join } from 'node:path'
import { brotliDecompressSync, gunzipSync } from 'node:zlib'
import { sse, status, stream, text } from 'kilonova'
import { compress } from 'kilonova/plugins'
import { expect, test } from 'vitest'
import { folderWith, gate, serve } from '../support/serve.ts'

const long = 'words '.repeat(1000)

async function site(more = () => []) {
  const file = join(folderWith({ 'a.css': long }), 'a.css')
  const { get, url } = await serve(
    (r) => [
      r.get('/', () => text(long)),
      r.get('/short', () => text('a')),
      r.get('/bytes', () => status(200, { body: Buffer.from(long) })),
      r.get('/sse', () => sse([{ data: long }])),
      r.files('/file', file),
      ...more(r),
    ],
    { plugins: [compress()] },
  )
  return { url, get: (path, accepted, headers) => get(path, { headers: { 'accept-encoding': accepted, ...headers } }) }
}

test.each([
  ['gzip, br', 'br', brotliDecompressSync],
  ['br;q=0.5, gzip', 'gzip', gunzipSync],
  ['*, br;q=0', 'gzip', gunzipSync],
  ['identity', undefined, (bytes) => bytes],
])('%s gets %s', async (accepted, encoding, decode) => {
  const { get } = await site()
  for (const { headers, bytes } of [await get('/', accepted), await get('/file', accepted)]) {
    expect([headers['content-encoding'], headers.vary, String(decode(bytes))]).toEqual([
      encoding,
      'Accept-Encoding',
      long,
    ])
  }
})

test('leaves small, binary, ranged and event responses alone, and keeps a file cacheable', async () => {
  const { get } = await site()
  for (const path of ['/short', '/bytes', '/sse'])
    expect((await get(path, 'gzip')).headers['content-encoding']).toBeUndefined()
  expect((await get('/file', 'gzip', { range: 'bytes=0-1999' })).text).toBe(long.slice(0, 2000))
  const { etag } = (await get('/file', 'gzip')).headers
  expect([etag.slice(0, 2), (await get('/file', 'gzip', { 'if-none-match': etag })).status]).toEqual(['W/', 304])
})

test('a stream arrives as it is yielded, and stops when the client leaves', async () => {
  const stopped = gate()
  async function* slow(signal) {
    signal.addEventListener('abort', stopped.open)
    yield 'first'
    await stopped.opened
  }
  const { url } = await site((r) => [r.get('/slow', () => stream(slow, { headers: { 'content-type': 'text/plain' } }))])
  const response = await fetch(`${url}/slow`)
  const reader = response.body.getReader()
  expect([response.headers.get('content-encoding'), String(Buffer.from((await reader.read()).value))]).toEqual([
    'gzip',
    'first',
  ])
  await reader.cancel()
  await stopped.opened
})

test('a 304 has the tag of the compressed answer, and a client may prefer none', async () => {
  const { get } = await site()
  const { etag } = (await get('/file', 'gzip')).headers
  expect(await get('/file', 'gzip', { 'if-none-match': etag })).toMatchObject({ status: 304, headers: { etag } })
  expect((await get('/', 'identity, gzip;q=0.1')).text).toBe(long)
})

test('a compressed stream is not read for HEAD, and is cut off if it falls short of its length', async () => {
  let reads = 0
  const rows = (length) =>
    stream(
      async function* () {
        reads++
        yield long
      },
      { headers: { 'content-type': 'text/csv', 'content-length': length } },
    )
  const { get, url } = await site((r) => [r.get('/rows/:length', (req) => rows(req.params.length))])
  const head = await fetch(`${url}/rows/6000`, { method: 'HEAD', headers: { 'accept-encoding': 'gzip' } })
  expect(gunzipSync((await get('/rows/6000', 'gzip')).bytes).toString()).toBe(long)
  expect([head.headers.get('content-encoding'), reads]).toEqual(['gzip', 1])
  for (const length of [5999, 6001]) await expect(get(`/rows/${length}`, 'gzip')).rejects.toThrow(/aborted|hang up/)
})
