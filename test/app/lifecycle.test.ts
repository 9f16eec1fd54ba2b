import { createApp, text } from 'kilonova'
import { expect, onTestFinished, test } from 'vitest'
import { gate, open, rawConnection, send, serve } from '../support/serve.ts'

const request = (path) => `GET ${path} HTTP/1.1\r\nHost: a\r\n\r\n`

test('on close, idle connections close, a slow request finishes, and the database closes last', async () => {
  const events = []
  const [started, release] = [gate(), gate()]
  async function slow() {
    started.open()
    await release.opened
    events.push('action')
    return text('slow')
  }
  const { app, port, get } = await serve((r) => [r.get('/', () => text('quick')), r.get('/slow', slow)], {
    plugins: [{ name: 'p', stop: () => events.push('plugin') }],
    repo: { close: async () => void events.push('repo') },
  })
  const [idle, unused] = [await rawConnection(port, request('/')), await rawConnection(port)]
  await expect.poll(() => idle.received).toContain('quick')
  const busy = await rawConnection(port, request('/slow'))
  await started.opened
  const closed = app.close()
  await Promise.all([idle.closed, unused.closed])
  await expect(get('/')).rejects.toThrow('ECONNREFUSED')
  expect(events).toEqual([])
  release.open()
  await Promise.all([closed, busy.closed])
  expect(busy.received).toMatch(/connection: close.*slow$/is)
  expect(events).toEqual(['action', 'plugin', 'repo'])
  await expect(app.listen()).rejects.toThrow('KN_CLOSED')
})

test('a request that outlasts the deadline is cut off', async () => {
  const started = gate()
  const { app, get, logs } = await serve((r) => [r.get('/', () => new Promise(() => started.open()))], {
    shutdown: { deadlineMs: 20 },
  })
  const answer = get('/').catch((error) => error.code)
  await started.opened
  await app.close()
  expect([await answer, logs[0].msg]).toEqual(['ECONNRESET', expect.stringContaining('shutdown.deadlineMs')])
})

test('a port in use is an error that names it, and a second try starts the plugins afresh', async () => {
  const { port } = await serve([])
  let starts = 0
  const init = () => app.addRoutes([open((r) => [r.get('/', () => text(`start ${starts}`))])]).then(() => starts++)
  const app = createApp({ routes: [], plugins: [{ name: 'p', init }] })
  onTestFinished(() => app.close())
  await expect(app.listen({ port })).rejects.toThrow(`KN_LISTEN: Cannot listen on 127.0.0.1:${port}`)
  expect((await send((await app.listen({ port: 0 })).url, '/')).text).toBe('start 2')
})

test('slow headers and a slow body get 408, and an idle connection is closed', async () => {
  const limits = { headersTimeoutMs: 200, requestTimeoutMs: 400, keepAliveMs: 100 }
  const { port } = await serve(
    (r) => [
      r.get('/', () => text('ok')),
      r.post('/', (req) =>
        req.raw.toArray().then(
          () => text('ok'),
          () => text('gone'),
        ),
      ),
    ],
    { limits },
  )
  const connections = await Promise.all(
    ['GET / HTTP/1.1\r\nHo', 'POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 5\r\n\r\n1', request('/')].map((sent) =>
      rawConnection(port, sent),
    ),
  )
  await Promise.all(connections.map(({ closed }) => closed))
  expect(connections.map(({ received }) => received.slice(9, 12))).toEqual(['408', '408', '200'])
})
