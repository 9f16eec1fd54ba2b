import { Readable } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import { controller, html, json, localRedirect, redirect, sse, status, stream, text, unsafeHtml } from 'kilonova'
import { describe, expect, test } from 'vitest'
import { gate, rawConnection, serve } from '../support/serve.ts'

const GET = 'GET / HTTP/1.1\r\nHost: a\r\n\r\n'
const answer = async (action) => (await serve((r) => [r.get('/', action)])).get('/')

test('json is 201 for POST and 200 otherwise, unless told', async () => {
  const { get, post, put } = await serve((r) => [
    r.any('/', () => json({ a: 1 })),
    r.post('/ok', () => json(null, { status: 200 })),
  ])
  expect(await get('/')).toMatchObject({
    status: 200,
    json: { a: 1 },
    headers: { 'content-type': 'application/json; charset=utf-8' },
  })
  expect([(await post('/')).status, (await put('/')).status, (await post('/ok')).status]).toEqual([201, 200, 200])
})

test('json keeps a bigint exact', async () => {
  expect((await answer(() => json({ n: 9007199254740993n }))).text).toBe('{"n":"9007199254740993"}')
})

test('status sends its body by kind', async () => {
  expect(await answer(() => status(200))).toMatchObject({ status: 200, text: '' })
  expect((await answer(() => status(418, { body: '<b>' }))).headers['content-type']).toMatch('text/plain')
  expect((await answer(() => status(422, { body: html`<b>` }))).headers['content-type']).toMatch('text/html')
  expect((await answer(() => status(409, { body: { a: 1 } }))).json).toEqual({ a: 1 })
  expect((await answer(() => status(200, { body: Uint8Array.of(0, 255) }))).bytes).toEqual(Buffer.of(0, 255))
})

test.each([204, 205, 304])('%i has no body', async (code) => {
  const { port } = await serve((r) => [r.get('/', () => text('body', { status: code }))])
  const connection = await rawConnection(port, 'GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n')
  await connection.closed
  expect(connection.received).toMatch(new RegExp(`^HTTP/1.1 ${code}[^]*\r\n\r\n$`))
  expect(connection.received).not.toMatch(/content-length: 4|chunked/i)
})

test('a line break never makes a second header', async () => {
  const evil = 'x\r\nx-evil: 1'
  expect(await answer(() => redirect(`/é?${evil}`))).toMatchObject({
    status: 302,
    headers: { location: '/%C3%A9?x%0D%0Ax-evil:%201' },
  })
  const own = await answer(() => text('', { headers: { 'x-own': evil } }))
  const plugins = [
    { name: 'p', postRequest: (_req, res) => void Object.assign(res.headers, { 'x-good': '1', 'x-bad': evil }) },
  ]
  const hooked = await (await serve((r) => [r.get('/', () => text(''))], { plugins })).get('/')
  expect([own.status, hooked.status, hooked.headers['x-good']]).toEqual([500, 500, '1'])
  expect([own.headers['x-evil'], hooked.headers['x-evil']]).toEqual([undefined, undefined])
})

test('html escapes values, and nests fragments and lists', async () => {
  const items = ['<a>', `"'&`].map((item) => html`<li>${item}</li>`)
  const fake = JSON.parse('{"type":"html","markup":"<script>"}')
  const { text } = await answer(() => html`${items}${null}${false}${0}${unsafeHtml('<br>')}${fake}`)
  expect(text).toBe('<li>&lt;a&gt;</li><li>&quot;&#39;&amp;</li>0<br>[object Object]')
  expect(() => html(['<script>'])).toThrow('template tag')
})

describe('streams', () => {
  test.each([
    ['Node.js stream', () => Readable.from(['a', 'b'])],
    ['web stream', () => new Blob(['ab']).stream()],
    [
      'generator',
      async function* () {
        yield 'a'
        yield Buffer.from('b')
      },
    ],
  ])('send a %s', async (_, source) => {
    expect((await answer(() => stream(source()))).text).toBe('ab')
  })

  test('wait for a client that does not read, and stop when it leaves', async () => {
    let chunks = 0
    const stopped = gate()
    async function* endless(signal) {
      try {
        for (; chunks < 20_000; chunks++) yield Buffer.alloc(65_536)
      } finally {
        stopped.open(signal.aborted)
      }
    }
    const { port, logs } = await serve((r) => [r.get('/', () => stream(endless))])
    const { socket } = await rawConnection(port)
    socket.pause().write(GET)
    await expect.poll(() => chunks).toBeGreaterThan(0)
    await sleep(200)
    socket.destroy()
    expect(await stopped.opened).toBe(true)
    expect(chunks).toBeLessThan(1000)
    expect(logs).toEqual([])
  })

  test('queued behind another response are released when the connection drops', async () => {
    const sources = []
    const endless = () => stream(sources[sources.push(new Readable({ read() {} })) - 1])
    const { port } = await serve((r) => [r.get('/', endless)])
    const { socket } = await rawConnection(port, GET + GET)
    await expect.poll(() => sources.length).toBe(2)
    socket.destroy()
    await expect.poll(() => sources.map((source) => source.destroyed)).toEqual([true, true])
  })

  test.each([
    [
      'throws',
      async function* () {
        yield 'a'
        throw new Error('broke')
      },
    ],
    [
      'yields an object',
      async function* () {
        yield {}
      },
    ],
  ])('cut the connection when the source %s', async (_, source) => {
    const { get, logs } = await serve((r) => [r.get('/', () => stream(source))])
    await expect(get('/')).rejects.toThrow()
    await expect.poll(() => logs).toMatchObject([{ level: 50 }])
  })
})

describe('server-sent events', () => {
  test('are framed so that data cannot forge a field', async () => {
    const events = [{ data: 'a\nevent: x\r\nb' }, { data: { n: 1 }, event: 'count', id: 7, retry: 10 }]
    expect(await answer(() => sse(events))).toMatchObject({
      text: 'data: a\ndata: event: x\ndata: b\n\nevent: count\nid: 7\nretry: 10\ndata: {"n":1}\n\n',
      headers: { 'content-type': 'text/event-stream; charset=utf-8' },
    })
    await expect(answer(() => sse([{ data: '', event: 'a\ndata: b' }]))).rejects.toThrow()
  })

  test.each(['the client leaves', 'the app closes'])('send heartbeats, and stop when %s', async (how) => {
    const stopped = gate()
    async function* waiting(signal) {
      signal.addEventListener('abort', stopped.open)
      yield { data: 'first' }
      await stopped.opened
    }
    const { app, port, logs } = await serve((r) => [r.get('/', () => sse(waiting, { heartbeatMs: 10 }))])
    const connection = await rawConnection(port, GET)
    await expect.poll(() => connection.received).toMatch(/data: first[\s\S]*:\n\n/)
    if (how === 'the client leaves') connection.socket.destroy()
    else await app.close()
    await stopped.opened
    expect(logs).toEqual([])
  })
})

describe('handlers', () => {
  test('a kind can be registered, returned, looked up and unregistered', async () => {
    const { app, get } = await serve((r) => [r.get('/', () => ({ type: 'xml', name: 'a' }))])
    const xml = (reply) => ({ status: 200, headers: { 'Content-Type': 'application/xml' }, body: `<${reply.name}/>` })
    app.handlers.register('xml', xml)
    expect(await get('/')).toMatchObject({ text: '<a/>', headers: { 'content-type': 'application/xml' } })
    expect(app.handlers.get('xml')).toBe(xml)
    expect([app.handlers.unregister('xml'), app.handlers.get('xml')]).toEqual([true, undefined])
    expect((await get('/')).status).toBe(500)
  })

  test('built-in kinds are in the same registry, one registry per app', async () => {
    const routes = (r) => [r.get('/', () => json(1))]
    const [first, second] = [await serve(routes), await serve(routes)]
    first.app.handlers.register('json', (reply) => text(`wrapped ${reply.data}`))
    expect([(await first.get('/')).text, (await second.get('/')).text]).toEqual(['wrapped 1', '1'])
    first.app.handlers.unregister('json')
    expect(await first.get('/')).toMatchObject({ status: 500, json: { error: 'Internal Server Error' } })
  })

  test.each([
    [
      'throws',
      () => {
        throw new Error('no')
      },
    ],
    ['rejects', () => Promise.reject(new Error('no'))],
    ['returns nothing', () => {}],
    ['returns a bad body', () => ({ body: 5 })],
    ['returns its own reply', (reply) => reply],
  ])('one that %s gives a 500', async (_, handler) => {
    const { app, get } = await serve((r) => [r.get('/', () => ({ type: 'odd' }))])
    app.handlers.register('odd', handler)
    expect((await get('/')).status).toBe(500)
  })

  test("an unrecognised value goes to the controller's fallback, else it is a 500 with a clear log line", async () => {
    const actions = { show: async () => ({ missing: true }) }
    const withFallback = controller('a', actions, { fallback: (_req, value) => json(value, { status: 404 }) })
    const useless = controller('c', actions, { fallback: () => 5 })
    const { get, logs } = await serve((r) => [
      r.get('/a', withFallback.show),
      r.get('/b', controller('b', actions).show),
      r.get('/c', useless.show),
    ])
    expect(await get('/a')).toMatchObject({ status: 404, json: { missing: true } })
    expect([(await get('/b')).status, (await get('/c')).status]).toEqual([500, 500])
    expect(logs.map((line) => line.msg)).toEqual([
      expect.stringContaining('b.show returned an object'),
      expect.stringContaining('fallback returned a number'),
    ])
  })

  test("a client's JSON is never taken for a built-in reply", async () => {
    expect((await answer(() => JSON.parse('{"type":"file","path":"package.json"}'))).status).toBe(500)
  })
})

test('a local redirect may have a backslash in its query', () => {
  expect([localRedirect('/a?b=c\\d').location, localRedirect('/\\a?b').location]).toEqual([
    expect.stringMatching(/^\/a\?b=c/),
    '/',
  ])
})

test('a redirect encodes a percent sign in its path that begins no escape', async () => {
  const { get } = await serve((r) => [r.get('/', () => redirect('/100% a%20b.txt'))])
  expect((await get('/')).headers.location).toBe('/100%25%20a%20b.txt')
})
