import { brotliCompressSync, deflateSync, gzipSync } from 'node:zlib'
import fc from 'fast-check'
import { json } from 'kilonova'
import { parseBody } from 'kilonova/plugins'
import { describe, expect, test } from 'vitest'
import { decodeForm, decodeJson } from '../../src/http/bodies/body.ts'
import { rawConnection, serve } from '../support/serve.ts'

const JSON_TYPE = 'application/json'
const FORM = 'application/x-www-form-urlencoded'

async function echo(options, appOptions) {
  const show = (req) =>
    json({
      body: req.body,
      list: req.formList,
      raw: req.rawBody?.toString('hex'),
      query: req.query,
      queryList: req.queryList,
      cookies: req.cookies,
    })
  const server = await serve((r) => [r.any('/', show)], { plugins: [parseBody(options)], ...appOptions })
  return {
    ...server,
    submit: (type, body, headers) => server.post('/', { body, headers: { 'content-type': type, ...headers } }),
  }
}

describe('JSON', () => {
  const clean = '{"a":"é😀"}'
  const utf16 = Buffer.from(`\ufeff${clean}`, 'utf16le')

  test.each([
    ['Application/JSON;charset=UTF-8', clean],
    ['application/json; charset="utf8"', clean],
    ['application/vnd.api+json', clean],
    [JSON_TYPE, `\ufeff${clean}`],
    [JSON_TYPE, utf16],
    [JSON_TYPE, Buffer.from(utf16).swap16()],
    [JSON_TYPE, gzipSync(clean), { 'content-encoding': 'GZIP' }],
    [JSON_TYPE, deflateSync(clean), { 'content-encoding': 'deflate' }],
    [JSON_TYPE, brotliCompressSync(clean), { 'content-encoding': 'br' }],
    [JSON_TYPE, clean, { 'transfer-encoding': 'chunked' }],
  ])('is parsed like the clean body: %# %s', async (type, body, headers = {}) => {
    expect((await (await echo()).submit(type, body, headers)).json.body).toEqual({ a: 'é😀' })
  })

  test.each([
    ['application/json; charset=klingon', clean, {}, 415, 'klingon'],
    [JSON_TYPE, clean, { 'content-encoding': 'lzma' }, 415, 'lzma'],
    [JSON_TYPE, clean, { 'content-encoding': 'gzip' }, 400, 'gzip'],
    [JSON_TYPE, Buffer.from('{"a":"é"}', 'latin1'), {}, 400, 'UTF-8'],
    [JSON_TYPE, '{"password": hunter2}', {}, 400, /^The body is not valid JSON\.$/],
    [JSON_TYPE, `${'['.repeat(129)}${']'.repeat(129)}`, {}, 400, '128'],
    [JSON_TYPE, `"${'a'.repeat(1 << 20)}"`, {}, 413, '1048576'],
    [JSON_TYPE, `"${'a'.repeat(1 << 20)}"`, { 'transfer-encoding': 'chunked' }, 413, '1048576'],
    [JSON_TYPE, gzipSync(Buffer.alloc(50 << 20, ' ')), { 'content-encoding': 'gzip' }, 413, '1048576'],
    [FORM, 'a&'.repeat(10_001), {}, 400, '10000'],
    [FORM, 'a=%E9', {}, 400, 'UTF-8'],
  ])('a refusal names its cause: %#', async (type, body, headers, status, cause) => {
    const { submit, logs } = await echo()
    const answer = await submit(type, body, { connection: 'keep-alive', ...headers })
    expect(answer.status).toBe(status)
    expect(answer.json.message).toMatch(cause)
    expect(logs).toEqual([])
  })

  test('a JSON content type with no body is no body', async () => {
    const { delete: remove } = await echo()
    for (const headers of [{}, { 'transfer-encoding': 'chunked' }]) {
      const answer = await remove('/', { headers: { 'content-type': JSON_TYPE, ...headers } })
      expect([answer.status, answer.json.body]).toEqual([200, undefined])
    }
  })

  test('the nesting limit counts structure, not brackets in strings', () => {
    const depthOf = (value) =>
      typeof value === 'object' && value ? 1 + Math.max(0, ...Object.values(value).map(depthOf)) : 0
    fc.assert(
      fc.property(fc.jsonValue(), fc.string({ unit: fc.constantFrom('[', '{', '"', '\\', ']') }), (inner, noise) => {
        const bytes = Buffer.from(JSON.stringify([noise, inner]))
        const depth = depthOf([inner])
        expect(decodeJson(bytes, 'utf-8', depth)).toEqual(JSON.parse(bytes))
        expect(() => decodeJson(bytes, 'utf-8', depth - 1)).toThrow('nested')
      }),
      { seed: 1 },
    )
  })
})

describe('forms and queries', () => {
  test('are read as a browser means them, as a map and as an ordered list', async () => {
    const { submit, get } = await echo()
    const source = 'a=x+y&b=%20&flag&a=100%&&c=1=2'
    const map = { a: ['x y', '100%'], b: ' ', flag: '', c: '1=2' }
    const list = [
      ['a', 'x y'],
      ['b', ' '],
      ['flag', ''],
      ['a', '100%'],
      ['c', '1=2'],
    ]
    expect((await submit(FORM, source)).json).toMatchObject({ body: map, list })
    expect((await get(`/?${source}`)).json).toMatchObject({ query: map, queryList: list })
    expect((await submit(`${FORM}; charset=ISO-8859-1`, 'a=caf%E9+%80')).json.body).toEqual({ a: 'café €' })
  })

  test('a query has a field limit, and must be UTF-8', async () => {
    const { get } = await echo({}, { limits: { maxFields: 2 } })
    expect([(await get('/?a&b')).status, (await get('/?a&b&c')).status, (await get('/?a=%E9')).status]).toEqual([
      200, 400, 400,
    ])
  })

  test('agree with URLSearchParams', () => {
    const text = fc.string({ unit: 'binary' })
    fc.assert(
      fc.property(fc.array(fc.tuple(text, text)), (fields) => {
        expect(decodeForm(Buffer.from(String(new URLSearchParams(fields))), 'utf-8', 100)).toEqual(fields)
      }),
      { seed: 1 },
    )
  })
})

test('__proto__ and constructor are plain data everywhere', async () => {
  const { post, submit } = await echo()
  const fields = '"__proto__":"x","constructor":"y"'
  const answer = await post('/?__proto__=x&constructor=y', {
    body: '__proto__=x&constructor=y',
    headers: { 'content-type': FORM, cookie: '__proto__=x; constructor=y' },
  })
  for (const part of ['body', 'query', 'cookies']) expect(answer.text).toContain(`"${part}":{${fields}}`)
  expect((await submit(JSON_TYPE, '{"__proto__":{"admin":true}}')).text).toContain(
    '"body":{"__proto__":{"admin":true}}',
  )
  expect({}.admin).toBeUndefined()
})

test('raw bytes are kept exactly, and each kind can be switched off', async () => {
  expect((await (await echo()).submit(JSON_TYPE, '1 ')).json).toMatchObject({ body: 1, raw: '3120' })
  expect((await (await echo()).submit('image/png', Buffer.of(255))).json.raw).toBe('ff')
  expect((await (await echo({ raw: false })).submit(JSON_TYPE, '1')).json.raw).toBeUndefined()
  expect((await (await echo({ json: false })).submit(JSON_TYPE, '{')).json).not.toHaveProperty('body')
  expect((await (await echo({ form: false })).submit(FORM, 'a=1')).json).not.toHaveProperty('body')
})

test('a body cut short never reaches the action', async () => {
  const outcomes = []
  const watch = { name: 'watch', preRequest: (req) => req.onFinish((outcome) => outcomes.push(outcome.status)) }
  const { port } = await echo({}, { plugins: [watch, parseBody()] })
  const { socket } = await rawConnection(port)
  socket.end(`POST / HTTP/1.1\r\nHost: a\r\nContent-Type: ${FORM}\r\nContent-Length: 100\r\n\r\na=1`)
  await expect.poll(() => outcomes).toEqual([400])
})
