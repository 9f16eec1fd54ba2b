import { EventEmitter, on } from 'node:events'
import { createReadStream } from 'node:fs'
import { PassThrough, Readable } from 'node:stream'
import { sse, stream, text } from 'kilonova'
import { expect, test } from 'vitest'
import { gate, rawConnection, serve } from '../support/serve.ts'

const GET = 'GET / HTTP/1.1\r\nHost: a\r\n\r\n'

test.each([
  ['a missing file', () => createReadStream('missing.csv'), {}],
  ['a chunk that is not text', () => Readable.from(['a', 1]), {}],
  ['fewer bytes than it promised', () => Readable.from(['a']), { 'content-length': '5' }],
])("a handler's stream with %s fails that request only", async (_, body, headers) => {
  const { app, get, head } = await serve((r) => [r.get('/', () => ({ type: 'csv' }))])
  app.handlers.register('csv', () => ({ status: 200, headers, body: body() }))
  expect((await head('/')).status).toBe(200)
  await expect(get('/')).rejects.toThrow()
})

test.each([
  ['stream', stream],
  ['sse', sse],
])('%s releases an idle source of any kind, after HEAD or when the client leaves', async (_, reply) => {
  const emitter = new EventEmitter()
  let held = 0
  const release = () => void held--
  const sources = [
    () => new PassThrough({ objectMode: true }).on('close', release),
    () => new ReadableStream({ cancel: release }),
    () => on(emitter.once('removeListener', release), 'event'),
  ]
  for (const source of sources) {
    const { port, head } = await serve((r) => [r.get('/', () => reply(++held && source()))])
    await head('/')
    await expect.poll(() => held).toBe(0)
    const connection = await rawConnection(port, GET)
    await expect.poll(() => connection.received).toContain('200 OK')
    connection.socket.destroy()
    await expect.poll(() => held).toBe(0)
  }
})

test('a hook may replace a stream or wrap it', async () => {
  const replaced = new PassThrough()
  const postRequest = (req, res) => {
    res.body = req.path === '/' ? 'other' : res.body.map((chunk) => String(chunk).toUpperCase())
  }
  const { get } = await serve((r) => [r.get('/', () => stream(replaced)), r.get('/sse', () => sse([{ data: 'a' }]))], {
    plugins: [{ name: 'p', postRequest }],
  })
  expect([(await get('/')).text, (await get('/sse')).text]).toEqual(['other', 'DATA: A\n\n'])
  await expect.poll(() => replaced.destroyed).toBe(true)
})

test('a source that never waits lets other work run, and can ask to hear of the end', async () => {
  const finished = gate()
  function* busy(req) {
    let interrupted = false
    req.onFinish(finished.open)
    setTimeout(() => {
      interrupted = true
    })
    for (let count = 0; count < 1e7 && !interrupted; count++) yield count % 2 ? 'a' : ''
    yield `interrupted: ${interrupted}`
  }
  const { get } = await serve((r) => [r.get('/', (req) => stream(busy(req)))])
  expect((await get('/')).text.slice(-17)).toBe('interrupted: true')
  expect((await finished.opened).aborted).toBe(false)
})

test("one request's headers never reach another through a shared reply or handler", async () => {
  const constant = text('', { headers: { 'set-cookie': ['seen=1'], 'transfer-encoding': 'chunked' } })
  const shared = { status: 200, headers: { 'set-cookie': ['seen=1'] }, body: '' }
  const { app, get } = await serve((r) => [r.get('/', () => constant)], {
    plugins: [{ name: 'p', postRequest: (_req, res) => void res.headers['set-cookie'].push('own=1') }],
  })
  for (let round = 0; round < 4; round++) {
    if (round === 2) app.handlers.register('text', () => shared)
    expect((await get('/')).headers['set-cookie']).toEqual(['seen=1', 'own=1'])
  }
})

test.each([
  ['after the time limit', { limits: { requestTimeoutMs: 300 } }, () => {}],
  ['at shutdown', { shutdown: { deadlineMs: 600_000 } }, (app) => app.close()],
])('a client that stops reading is cut off %s', async (_, options, then) => {
  const finished = gate()
  let produced = 0
  function* bulky(req) {
    req.onFinish(finished.open)
    for (; produced < 1000; produced++) yield { data: 'x'.repeat(1 << 20) }
  }
  const { app, port } = await serve((r) => [r.get('/', (req) => sse(bulky(req)))], options)
  ;(await rawConnection(port)).socket.pause().write(GET)
  await expect.poll(() => produced).toBeGreaterThan(16)
  await then(app)
  expect((await finished.opened).aborted).toBe(true)
})

test('an event with only an id or a retry is no message', async () => {
  const { get } = await serve((r) => [r.get('/', () => sse([{ retry: 5 }, { id: 7 }, { event: 'ping' }]))])
  expect((await get('/')).text).toBe('retry: 5\n\nid: 7\n\nevent: ping\ndata: null\n\n')
})
