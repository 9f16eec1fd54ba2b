import { createApp, sse } from 'kilonova'
import { multi } from 'kilonova/data'
import { pubSubContract } from 'kilonova/testing'
import { expect, test, vi } from 'vitest'
import { Sender } from 'ws'
import { runContract } from '../support/contract.ts'
import { repoForTest } from '../support/database.ts'
import { rawConnection, serve } from '../support/serve.ts'
import { connectSocket } from '../support/socket.ts'

runContract(
  'in memory',
  pubSubContract(() => Array(2).fill(createApp({ routes: [] }).pubsub)),
)

test('sockets join, leave and broadcast, and a closed one leaves its channels', async () => {
  const handler = {
    init: (socket) => socket.join('room'),
    message: (socket, data) => (data === 'leave' ? socket.leave('room') : socket.broadcast('room', 'said', data)),
    info: (socket, { payload, sender }) => socket.send(sender === socket.id ? `me: ${payload}` : payload),
  }
  const { app, url } = await serve((r) => [r.socket('/', handler)])
  const [first, second] = [await connectSocket(url, '/'), await connectSocket(url, '/')]
  first.ws.send('hi')
  await expect.poll(() => [first.messages, second.messages]).toEqual([['me: hi'], ['hi']])
  first.ws.send('leave')
  await expect.poll(() => app.pubsub.localMembers('room')).toHaveLength(1)
  second.ws.close()
  await expect.poll(() => app.pubsub.localMembers('room')).toEqual([])
})

test.each([
  ['with no info callback', undefined],
  ['when info sends the event', (socket, event) => socket.send(event)],
  ['when info sends the payload', (socket, event) => socket.send(event.payload)],
])('a frame for many sockets is encoded once, %s', async (_, info) => {
  const { app, url } = await serve((r) => [r.socket('/', { init: (socket) => socket.join('room'), info })])
  const clients = await Promise.all([1, 2, 3].map(() => connectSocket(url, '/')))
  const frame = vi.spyOn(Sender, 'frame')
  app.pubsub.localBroadcast('room', 'news', { a: [1] })
  await expect
    .poll(() => clients.map(({ messages }) => messages[0]))
    .toEqual(Array(3).fill(expect.stringContaining('{"a":[1]}')))
  expect(frame).toHaveBeenCalledTimes(1)
  frame.mockRestore()
})

test('a channel feeds server-sent events until the client leaves', async () => {
  const { app, port } = await serve((r) => [r.get('/', (req) => sse(req.pubsub.events('room')))])
  const connection = await rawConnection(port, 'GET / HTTP/1.1\r\nHost: a\r\n\r\n')
  await expect.poll(() => app.pubsub.localMembers('room')).toHaveLength(1)
  await app.pubsub.broadcast('room', 'news', 'text')
  await expect.poll(() => connection.received).toContain('event: news\ndata: "text"\n\n')
  connection.socket.destroy()
  await expect.poll(() => app.pubsub.localMembers('room')).toEqual([])
})

test('a reader that falls far behind is ended', async () => {
  const { pubsub } = createApp({ routes: [] })
  const events = pubsub.events('room')
  for (let count = 0; count < 10; count++) pubsub.localBroadcast('room', 'bulk', 'x'.repeat(1 << 20))
  expect([(await events.next()).done, pubsub.localMembers('room')]).toEqual([true, []])
})

test('one subscriber cannot fail, alter or reorder what the others get, and two apps do not meet', async () => {
  const [{ app, logs }, other] = [await serve([]), await serve([])]
  const seen = []
  app.pubsub.subscribe('room', ({ payload }) => payload.list.push('changed'))
  app.pubsub.subscribe(
    'room',
    async ({ topic }) => topic === 'first' && app.pubsub.broadcast('room', 'second', { list: [] }),
  )
  app.pubsub.subscribe('room', ({ topic, payload }) => seen.push([topic, payload.list]))
  other.app.pubsub.subscribe('room', () => seen.push('other app'))
  await app.pubsub.broadcast('room', 'first', { list: [] })
  expect([seen, logs.length]).toEqual([
    [
      ['first', []],
      ['second', []],
    ],
    2,
  ])
})

test('a broadcast in a transaction or multi follows the commit, and never a rollback', async () => {
  const repo = repoForTest()
  const { pubsub } = createApp({ routes: [] })
  const seen = []
  pubsub.subscribe('room', ({ topic }) => seen.push(topic))
  const say = (topic) => pubsub.broadcast('room', topic, null)
  await repo.transaction(async () => {
    await say('kept')
    await repo.transaction(() => say('savepoint').then(() => repo.rollback()))
    expect(seen).toEqual([])
  })
  await repo.transaction(() => repo.rollback(pubsub.localBroadcast('room', 'undone', null)))
  await repo.multi(
    multi()
      .run('say', () => say('failed multi'))
      .run('fail', { ok: false, error: 1 }),
  )
  await repo.multi(multi().run('say', () => say('multi')))
  expect(seen).toEqual(['kept', 'multi'])
})
