import { allow, group, json, text } from 'kilonova'
import { correlationId, parseBody, rateLimit } from 'kilonova/plugins'
import { describe, expect, test, vi } from 'vitest'
import { z } from 'zod'
import { cookieFrom, gate, rawConnection, serve } from '../support/serve.ts'
import { connectSocket } from '../support/socket.ts'

const echo = { message: (socket, data) => socket.send(data) }
const UPGRADE =
  'GET /ws HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n'

async function site(handler, options = {}, appOptions) {
  const server = await serve((r) => [r.socket('/ws', options, handler)], appOptions)
  return { ...server, connect: (more) => connectSocket(server.url, '/ws', more) }
}

async function expectEcho(client) {
  client.ws.send('still here')
  await expect.poll(() => client.messages.at(-1)).toBe('still here')
}

describe('the upgrade', () => {
  test('goes through plugins and security, and is refused with an ordinary answer', async () => {
    const outcomes = []
    const watch = {
      name: 'watch',
      preRequest: (req) => req.onFinish(({ status, aborted }) => outcomes.push([status, aborted])),
    }
    const init = (socket, req) => socket.send({ room: req.params.room, user: req.auth })
    const { url, get } = await serve(
      [
        group({ security: async (req) => req.headers.user !== undefined && allow(req.headers.user) }, (r) => [
          r.socket('/:room', { init }),
        ]),
      ],
      {
        plugins: [watch, correlationId(), rateLimit({ max: 3 })],
      },
    )
    const ada = { headers: { user: 'ada' } }
    expect(await connectSocket(url, '/a')).toMatchObject({ status: 401, text: '{"error":"Unauthorized"}' })
    const client = await connectSocket(url, '/a%20b', ada)
    await expect.poll(() => client.messages).toEqual(['{"room":"a b","user":"ada"}'])
    expect(client.headers).toHaveProperty('x-correlation-id')
    expect([(await get('/a', ada)).status, (await connectSocket(url, '/a', ada)).status]).toEqual([426, 429])
    await expect.poll(() => outcomes).toEqual([401, 101, 426, 429].map((status) => [status, false]))
  })

  test('can start a session, which the socket can read and change', async () => {
    const security = async (req) => (await req.session()).set('seen', true) ?? true
    const message = async (socket, data) => {
      const session = await socket.req.session()
      session.set('said', data)
      socket.send(session.get('seen'))
    }
    const { url, get } = await serve([
      group({ security }, (r) => [
        r.socket('/ws', { message }),
        r.get('/logout', async (req) => json((await req.session()).destroy())),
        r.get('/', async (req) => json((await req.session()).get('said'))),
      ]),
    ])
    const client = await connectSocket(url, '/ws')
    client.ws.send('hello')
    await expect.poll(() => client.messages).toEqual(['true'])
    expect((await get('/', { headers: { cookie: cookieFrom(client) } })).json).toBe('hello')
    await get('/logout', { headers: { cookie: cookieFrom(client) } })
    client.ws.send('after logout')
    expect([await client.closed, client.messages]).toEqual([1011, ['true']])
  })

  test('from another origin is refused unless allowed', async () => {
    const { url, connect } = await site(echo, { origins: ['https://friend.test'] })
    const origins = [url, 'https://friend.test', 'https://evil.test', 'null', 'http://127.0.0.1:1', `${url}.evil.test`]
    expect(await Promise.all(origins.map(async (origin) => (await connect({ origin })).status))).toEqual([
      101, 101, 403, 403, 403, 403,
    ])
  })

  test('agrees on a subprotocol', async () => {
    expect(
      (await (await site(echo, { protocols: ['v2', 'v1'] })).connect({ protocols: ['v1', 'v2', 'v3'] })).ws.protocol,
    ).toBe('v2')
  })

  test('to anything but a WebSocket is ignored, and the request keeps its body', async () => {
    const { port } = await serve((r) => [r.post('/', (req) => text(`got ${req.rawBody}`))], { plugins: [parseBody()] })
    const request = (body) =>
      `POST / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: h2c\r\nContent-Length: 3\r\n\r\n${body}`
    const connection = await rawConnection(port, request('one'))
    await expect.poll(() => connection.received).toContain('got one')
    connection.socket.write(request('two'))
    await expect.poll(() => connection.received).toContain('got two')
  })

  test('with very many headers keeps its body too, and a pipelined one waits its turn', async () => {
    const { port } = await serve((r) => [r.any('/*', async (req) => text(`${req.path} had ${req.rawBody?.length};`))], {
      plugins: [parseBody()],
    })
    const body = 'GET /inner HTTP/1.1\r\nHost: a\r\n\r\n'
    const offer = `POST /outer HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n${'a:b\r\n'.repeat(2100)}Content-Length: ${body.length}\r\n\r\n${body}`
    const connection = await rawConnection(
      port,
      `GET /first HTTP/1.1\r\nHost: a\r\n\r\n${offer}GET /last HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n`,
    )
    await connection.closed
    expect(connection.received.match(/\/\w+ had \w+/g)).toEqual([
      '/first had undefined',
      `/outer had ${body.length}`,
      '/last had undefined',
    ])
  })

  test('that is abandoned or pipelined harms nothing', async () => {
    const [entered, resume] = [gate(), gate()]
    const init = vi.fn()
    const { app, port, logs } = await serve([
      group({ security: () => entered.open() ?? resume.opened }, (r) => [
        r.socket('/ws', { init }),
        r.get('/', () => text('')),
      ]),
    ])
    const connections = [
      await rawConnection(port, UPGRADE),
      await rawConnection(port, `GET / HTTP/1.1\r\nHost: a\r\n\r\n${UPGRADE}`),
    ]
    await entered.opened
    connections[0].socket.resetAndDestroy()
    connections[1].socket.destroy()
    resume.open(true)
    await app.close()
    expect(logs).toEqual([])
  })
})

test('carries text and binary, with state of its own', async () => {
  const init = (socket) => Object.assign(socket.state, { count: 0 })
  const { connect } = await site({
    init,
    message: (socket, data) => socket.send(typeof data === 'string' ? `${data} ${++socket.state.count}` : data),
  })
  for (const client of [await connect(), await connect()]) {
    for (const data of ['é', Buffer.of(0, 255), 'x'.repeat(70_000)]) client.ws.send(data)
    await expect.poll(() => client.messages).toEqual(['é 1', Buffer.of(0, 255), `${'x'.repeat(70_000)} 2`])
  }
})

test('callbacks run in order: messages wait for a slow init, and close comes last', async () => {
  const calls = []
  const release = gate()
  const slowly = async (label, ms) => calls.push(await new Promise((resolve) => setTimeout(resolve, ms, label)))
  const { connect } = await site({
    init: () => release.opened.then(() => calls.push('init')),
    message: (_socket, data) => slowly(data, data === 'one' ? 30 : 0),
    close: (_socket, code) => calls.push(code),
  })
  const { ws, closed } = await connect()
  ws.send('one')
  ws.send('two')
  ws.close(4000)
  await closed
  release.open()
  await expect.poll(() => calls).toEqual(['init', 'one', 'two', 4000])
})

test('a socket that init closes handles no message', async () => {
  const [message, close, sent] = [vi.fn(), vi.fn(), gate()]
  const client = await (
    await site({ init: (socket) => sent.opened.then(() => socket.close(4403)), message, close })
  ).connect()
  client.ws.send('let me in', sent.open)
  expect(await client.closed).toBe(4403)
  await expect.poll(() => close.mock.calls.length).toBe(1)
  expect(message).not.toHaveBeenCalled()
})

test('a client that outruns the callbacks is slowed down, and loses nothing', async () => {
  const release = gate()
  let handled = 0
  let connection
  function init(socket) {
    connection = socket.req.raw.socket
    return release.opened
  }
  const { connect } = await site({ init, message: () => handled++ }, { maxMessageBytes: 100_000 })
  const { ws } = await connect()
  for (let index = 0; index < 300; index++) ws.send(Buffer.alloc(90_000))
  await expect.poll(() => connection.isPaused()).toBe(true)
  expect(connection.bytesRead).toBeLessThan(2_000_000)
  release.open()
  await expect.poll(() => handled).toBe(300)
})

test('a schema validates messages, and a bad one gets an error reply', async () => {
  const client = await (
    await site({ message: (socket, { n }) => socket.send(n + 1) }, { messages: z.object({ n: z.number() }) })
  ).connect()
  for (const data of ['{', '{"n":"1"}', '{"n":1}']) client.ws.send(data)
  await expect
    .poll(() => client.messages.map((message) => JSON.parse(message)))
    .toEqual([
      { error: 'Invalid message', errors: { base: ['must be JSON'] } },
      { error: 'Invalid message', errors: { n: [expect.any(String)] } },
      2,
    ])
})

describe('a fault closes that connection only', () => {
  test.each([
    ['a callback that throws', (ws) => ws.send('throw'), 1011],
    ['a callback that rejects', (ws) => ws.send('reject'), 1011],
    ['a message over the limit', (ws) => ws.send(Buffer.alloc(1024 ** 2 + 1)), 1009],
    ['a malformed frame', (ws) => ws._socket.write(Buffer.of(0xff, 0xff, 0xff)), 1002],
    ['text that is not UTF-8', (ws) => ws.send(Buffer.of(0xff), { binary: false }), 1007],
  ])('%s', async (_, provoke, code) => {
    const close = vi.fn(() => Promise.reject(new Error('also this')))
    const message = (socket, data) =>
      data === 'throw' ? JSON.parse('{') : data === 'reject' ? Promise.reject(new Error('no')) : socket.send(data)
    const { connect } = await site({ message, close })
    const [faulty, other] = [await connect(), await connect()]
    provoke(faulty.ws)
    expect(await faulty.closed).toBe(code)
    await expect.poll(() => close.mock.calls.length).toBe(1)
    await expectEcho(other)
  })

  test('a client that stops reading', async () => {
    const { app, connect } = await site({ ...echo, init: (socket) => socket.join('all') })
    const [stalled, other] = [await connect(), await connect()]
    stalled.ws.pause()
    for (let sent = 1; sent <= 100 && app.pubsub.localMembers('all').length === 2; sent++) {
      await app.pubsub.broadcast('all', 'bulk', 'x'.repeat(1 << 20))
      await expect.poll(() => other.messages.length, { interval: 1 }).toBe(sent)
    }
    expect(app.pubsub.localMembers('all')).toHaveLength(1)
    await expectEcho(other)
  })

  test('a peer that answers no ping', async () => {
    const { connect } = await site(echo, { heartbeatMs: 300 })
    const [living, dead] = [await connect(), await connect({ autoPong: false })]
    expect(await dead.closed).toBe(1006)
    await expectEcho(living)
  })
})

test('shutdown closes with 1001, and waits for the close callbacks', async () => {
  const events = []
  const close = () => new Promise((resolve) => setTimeout(resolve, 20)).then(() => events.push('closed'))
  const { app, connect } = await site({ close }, {}, { repo: { close: async () => void events.push('repo') } })
  const client = await connect()
  await app.close()
  expect([await client.closed, events]).toEqual([1001, ['closed', 'repo']])
})

test('a code that cannot be sent still closes the socket', async () => {
  const { connect, logs } = await site({ init: (socket) => void setImmediate(() => socket.close(403)) })
  const { ws } = await connect()
  await expect.poll(() => ws.readyState).toBe(ws.CLOSED)
  expect(logs).toMatchObject([{ msg: expect.stringContaining('403 is not a code') }])
})
