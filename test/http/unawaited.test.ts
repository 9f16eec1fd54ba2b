import { allow, group, html, json, redirect, sse, status, stream, text, view } from 'kilonova'
import { cast, field, schema } from 'kilonova/data'
import { expect, test } from 'vitest'
import { folderWith, serve } from '../support/serve.ts'

const rows = () => Promise.resolve([1])
const Note = schema('notes', { id: field.id(), text: field.string() })

test.each([
  ['json', () => json({ page: { rows: rows() } }), 'json() was given a promise at page.rows'],
  ['json, whole', () => json(rows()), 'json() was given a promise.'],
  ['json, from map', () => json([1].map(async (id) => ({ id }))), 'at 0'],
  ['json, one that fails', () => json({ a: rows(), b: Promise.reject(new Error('late')) }), 'at a'],
  ['status', () => status(200, { body: { rows: rows() } }), 'status()'],
  ['view', () => view('page', rows()), 'view()'],
  ['html', () => html`${rows()}`, 'html'],
  ['text', () => text(rows()), 'text()'],
  ['redirect', () => redirect(rows()), 'redirect()'],
  ['stream', () => stream(rows()), 'streamed'],
  ['a header', () => json(1, { headers: { 'x-a': rows() } }), 'x-a'],
  ['a download', () => text('', { download: rows() }), 'download'],
  ['a cookie', (req) => req.setCookie('a', rows()), 'setCookie()'],
  ['cast', () => json(cast(Note, {}, rows(), ['text']).valid), 'cast()'],
  ['a session', async (req) => (await req.session()).set('user', { id: rows() }) ?? text('set'), 'session'],
  ['a broadcast', (req) => req.pubsub.localBroadcast('a', 'b', { rows: rows() }) ?? text('sent'), 'broadcast()'],
])('a forgotten await in %s is an error that says so', async (_, action, words) => {
  const { get, logs } = await serve((r) => [r.get('/', action)], { views: folderWith({ 'page.liquid': '{{ rows }}' }) })
  expect((await get('/')).status).toBe(500)
  expect(logs[0].msg).toContain(words)
  expect(logs[0].msg).toContain('await')
})

test('an event that holds a promise ends its stream with that error', async () => {
  const { get, logs } = await serve((r) => [r.get('/', () => sse([{ data: { rows: rows() } }]))])
  await expect(get('/')).rejects.toThrow()
  expect(logs[0].err.message).toContain('at data.rows')
})

test('a template still waits for a variable, and production does not search JSON', async () => {
  const views = folderWith({ 'page.liquid': '{{ rows }}' })
  const routes = (r) => [r.get('/page', () => view('page', { rows: rows() })), r.get('/', () => json({ rows: rows() }))]
  expect((await (await serve(routes, { views })).get('/page')).text).toBe('1')
  expect((await (await serve(routes, { environment: 'production' })).get('/')).status).toBe(200)
})

test('a user who was not awaited is not let in', async () => {
  const { get, logs } = await serve([
    group({ security: () => allow(Promise.resolve(null)) }, (r) => [r.get('/', () => text('in'))]),
  ])
  expect([(await get('/')).status, logs[0]?.msg]).toEqual([500, expect.stringMatching(/allow\(\).*await/)])
})

test('json() of nothing but a promise is an error in production too', () => {
  expect(() => json(rows())).toThrow('await')
})

test.each([
  [new Set(['a']), 'a Set at page.tags'],
  [new Map([['a', 1]]), 'a Map at page.tags'],
  [new Map([['a', 1]]).values(), 'an iterator at page.tags'],
])('%o, which JSON would write as {}, is an error too', async (tags, words) => {
  const { get, logs } = await serve((r) => [r.get('/', () => json({ page: { tags } }))])
  expect([(await get('/')).status, logs[0]?.msg]).toEqual([500, expect.stringContaining(words)])
})

test.each([{ id: 1, price: 5 }, { event: 'tick', payload: 5 }, 'hello'])(
  'the event %j, whose content is not under data, ends its stream with an error',
  async (event) => {
    const { get, logs } = await serve((r) => [r.get('/', () => sse([event]))])
    await expect(get('/')).rejects.toThrow()
    expect(logs[0].err.message).toContain('{ data')
  },
)

test('an event whose data is html carries the markup', async () => {
  const { get } = await serve((r) => [r.get('/', () => sse([{ data: html`<li>${'a&b'}</li>` }]))])
  expect((await get('/')).text).toContain('data: <li>a&amp;b</li>\n')
})
