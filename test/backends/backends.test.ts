import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { type AddressInfo, connect, createServer } from 'node:net'
import { createServer as createTlsServer } from 'node:tls'
import { createClient } from '@redis/client'
import fc from 'fast-check'
import { json, text } from 'kilonova'
import { sql } from 'kilonova/data'
import { rateLimit, recommended } from 'kilonova/plugins'
import { postgresBackend } from 'kilonova/postgres'
import { redisBackend } from 'kilonova/redis'
import { pubSubContract, rateLimitStoreContract, sessionStoreContract } from 'kilonova/testing'
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest'
import { toPieces } from '../../src/backends/postgres/transport.ts'
import { runContract } from '../support/contract.ts'
import { databaseForTest, newDatabase, ownPostgres, ownRedis, repoForTest } from '../support/database.ts'
import { cookieFrom, folderWith, serve } from '../support/serve.ts'
import { services } from '../support/services.ts'
import { connectSocket } from '../support/socket.ts'

const routes = (r) => [
  r.get('/plain', () => text('ok')),
  r.get('/limited', () => text('ok')),
  r.get('/login', async (req) => json((await req.session()).set('user', 'ada'))),
  r.get('/say', async (req) => json(await req.pubsub.broadcast('room', 'said', req.query.text))),
  r.socket('/ws', {
    init: (socket) => socket.join('room'),
    gap: (socket, channel) => socket.send(`gap in ${channel}`),
  }),
]
const nodeOn = (backend) => serve(routes, { backend, plugins: [rateLimit({ paths: ['/limited'] })] })

describe.each([
  ['PostgreSQL', postgresBackend, services.DATABASE_URL && newDatabase, services.initdb && ownPostgres],
  [
    'Redis',
    redisBackend,
    services.REDIS_URL && (() => ({ url: services.REDIS_URL })),
    services['redis-server'] && ownRedis,
  ],
])('%s', (_, backendFor, sharedServer, ownServer) => {
  describe.runIf(sharedServer)('keeps the contracts', () => {
    const namespace = randomUUID()
    let server
    beforeAll(async () => {
      server = await sharedServer()
    })
    afterAll(() => server.drop?.())
    function backend(options) {
      const made = backendFor({ url: server.url, namespace, timeoutMs: 10_000, ...options })
      onTestFinished(() => made.close())
      return made
    }

    runContract(
      'sessions',
      sessionStoreContract(() => backend().sessions),
    )
    runContract(
      'rate limits',
      rateLimitStoreContract(() => backend().rateLimits),
    )
    test('a generous limit is counted in batches, a strict one exactly, and an asset not at all', async () => {
      const [folder, told] = [folderWith({ 'a.css': 'a' }), []]
      async function node(max) {
        const shared = backend()
        const { add, hit } = shared.rateLimits
        const noting =
          (count) =>
          (...args) =>
            told.push(args[2] ?? 1) && count(...args)
        const files = (r) => [...routes(r), r.files('/assets/*', folder)]
        const plugins = recommended({ rateLimit: { max } })
        return serve(files, { plugins, backend: { ...shared, rateLimits: { add: noting(add), hit: noting(hit) } } })
      }
      async function admitted(max, tries) {
        const nodes = [await node(max), await node(max)]
        expect([(await nodes[0].get('/assets/a.css')).status, told.splice(0)]).toEqual([200, []])
        let passed = 0
        for (let sent = 0; sent < tries; sent += 2)
          for (const { status } of await Promise.all(nodes.map(({ get }) => get('/plain'))))
            if (status === 200) passed++
        return [passed, told.splice(0).length]
      }
      expect(await admitted(20, 30)).toEqual([20, 30])
      const [passed, writes] = await admitted(1000, 1100)
      expect([passed >= 1000, passed <= 1020, writes]).toEqual([true, true, 110])
    })
    runContract(
      'pub/sub',
      pubSubContract(async () => [(await nodeOn(backend())).app.pubsub, (await nodeOn(backend())).app.pubsub]),
    )

    test('a connection that falls silent is replaced', async () => {
      const target = new URL(server.url)
      const relays = []
      const relay = createServer((near) => {
        const far = connect(target.port, target.hostname)
        for (const socket of [near, far]) relays.push(socket.on('error', () => {}))
        near.pipe(far).pipe(near)
      })
      await once(relay.listen(0, '127.0.0.1'), 'listening')
      const url = Object.assign(new URL(target), { hostname: '127.0.0.1', port: relay.address().port }).href
      const node = await nodeOn(backend({ url, timeoutMs: 1000 }))
      onTestFinished(() => void [relay.close(), relays.map((socket) => socket.destroy())])
      const onGap = vi.fn()
      await node.app.pubsub.subscribe('room', () => {}, { onGap }).ready
      for (const socket of relays) socket.unpipe()
      await expect.poll(async () => [(await node.get('/login')).status, onGap.mock.calls.length]).toEqual([200, 1])
    })

    test('a database that the server does not have fails at boot', async () => {
      await expect(
        nodeOn(backend({ url: Object.assign(new URL(server.url), { pathname: '/99999' }).href })),
      ).rejects.toThrow('refuses its URL')
    })

    test('a local broadcast stays local, and namespaces stay apart', async () => {
      const [near, far, stranger] = [
        await nodeOn(backend()),
        await nodeOn(backend()),
        await nodeOn(backend({ namespace: randomUUID() })),
      ]
      const seen = []
      await far.app.pubsub.subscribe('room', ({ payload }) => seen.push(payload)).ready
      near.app.pubsub.localBroadcast('room', 'a', 'local')
      await stranger.app.pubsub.broadcast('room', 'a', 'stranger')
      await near.app.pubsub.broadcast('room', 'a', 'shared')
      await expect.poll(() => seen).toEqual(['shared'])
    })
  })

  test.runIf(ownServer)(
    'while it is down, what needs it gets 503; then all recovers, and subscribers learn of the gap',
    async () => {
      const server = await ownServer()
      const [near, far] = [await nodeOn(backendFor({ url: server.url })), await nodeOn(backendFor({ url: server.url }))]
      const client = await connectSocket(far.url, '/ws')
      await far.app.pubsub.subscribe('room', () => {}).ready

      await server.stop()
      const statuses = (node) =>
        Promise.all(['/plain', '/limited', '/login', '/say'].map(async (path) => (await node.get(path)).status))
      expect(await statuses(near)).toEqual([200, 503, 503, 503])
      void near.app.pubsub.broadcast('room', 'said', 'not awaited')
      const late = await nodeOn(backendFor({ url: server.url }))
      const lateClient = await connectSocket(late.url, '/ws')

      await server.start()
      await expect.poll(() => [client.messages[0], lateClient.messages[0]]).toEqual(['gap in room', 'gap in room'])
      for (const node of [near, late]) await expect.poll(() => statuses(node)).toEqual([200, 200, 200, 200])
      await near.get('/say?text=again')
      await expect
        .poll(() => [client.messages.at(-1), lateClient.messages.at(-1)])
        .toEqual(Array(2).fill(expect.stringContaining('again')))
    },
  )
})

test.runIf(services['redis-server'])(
  'Redis holds hashed ids and only the channels in use, and a silent one times out',
  async () => {
    const server = await ownRedis()
    const { app, get } = await nodeOn(redisBackend({ url: server.url, timeoutMs: 500 }))
    const redis = await createClient({ url: server.url })
      .on('error', () => {})
      .connect()
    onTestFinished(() => redis.destroy())
    const id = cookieFrom(await get('/login')).split('=')[1]
    expect(await redis.keys('*')).toEqual([expect.not.stringContaining(id)])
    const leave = app.pubsub.subscribe('room', () => {})
    await leave.ready
    expect(await redis.pubSubChannels()).toEqual(['kilonova:1:app:0:room'])
    leave()
    await expect.poll(() => redis.pubSubChannels()).toEqual([])
    server.signal('SIGSTOP')
    expect((await get('/login')).status).toBe(503)
  },
)

/** Runs one command on a connection of its own. */
async function tellRedis(url: string, command: string): Promise<unknown> {
  const client = await createClient({ url }).connect()
  return client.sendCommand(command.split(' ')).finally(() => client.destroy())
}

/** A fixed address for whichever server `target` names when a connection arrives. It keeps what clients send. */
async function addressFor(target: () => string): Promise<{ url: string; sent: Buffer[] }> {
  const sent: Buffer[] = []
  const relay = createServer((near) => {
    const far = connect(Number(new URL(target()).port), '127.0.0.1').on('error', () => {})
    near.on('error', () => {}).on('data', (chunk: Buffer) => sent.push(chunk))
    near.pipe(far).pipe(near)
  })
  await once(relay.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void relay.close())
  return { url: `redis://127.0.0.1:${(relay.address() as AddressInfo).port}`, sent }
}

describe.runIf(services['redis-server'])('a managed Redis', () => {
  test('after a failover, the connection to the demoted primary is given up', async () => {
    const [first, second] = [await ownRedis(), await ownRedis()]
    let primary = first
    const { get } = await nodeOn(redisBackend({ url: (await addressFor(() => primary.url)).url }))
    expect((await get('/login')).status).toBe(200)
    await tellRedis(first.url, `replicaof 127.0.0.1 ${new URL(second.url).port}`)
    primary = second
    expect([(await get('/login')).status, (await get('/login')).status]).toEqual([503, 200])
  })

  test('is not invited to move the connection to another address', async () => {
    const server = await ownRedis()
    const { url, sent } = await addressFor(() => server.url)
    await nodeOn(redisBackend({ url }))
    expect(String(Buffer.concat(sent))).toContain('PING')
    expect(String(Buffer.concat(sent))).not.toContain('MAINT_NOTIFICATIONS')
  })

  test('needs no more rights than the docs list', async () => {
    const server = await ownRedis()
    const rights =
      '~kilonova:* &kilonova:* +ping +select +eval +exists +del +hgetall +hset +hdel +incr +pexpire +pttl +publish +subscribe +unsubscribe'
    await tellRedis(server.url, `acl setuser app on >pw ${rights}`)
    const backend = redisBackend({ url: `${server.url.replace('//', '//app:pw@')}/1` })
    const { app, get } = await nodeOn(backend)
    const leave = app.pubsub.subscribe('room', () => {})
    await leave.ready
    for (const path of ['/limited', '/login', '/say']) expect((await get(path)).status).toBe(200)
    const expiresAt = Date.now() + 60_000
    await backend.sessions.create('key', { values: { a: '1' }, expiresAt })
    await backend.sessions.update('key', { set: { b: '2' }, remove: ['a'], expiresAt })
    expect(await backend.sessions.delete('key')).toEqual({ values: { b: '2' }, expiresAt })
    leave()
    await expect.poll(() => tellRedis(server.url, 'pubsub channels')).toEqual([])
  })
})

test('a rediss: URL names its host in the TLS handshake', async () => {
  const names: string[] = []
  const server = createTlsServer({
    SNICallback(name, done) {
      names.push(name)
      done(new Error('There is no certificate.'))
    },
  })
  await once(server.listen(0, 'localhost'), 'listening')
  const backend = redisBackend({ url: `rediss://localhost:${(server.address() as AddressInfo).port}` })
  onTestFinished(() => backend.close().then(() => void server.close()))
  await expect(backend.sessions.load('key')).rejects.toThrow('KN_UNAVAILABLE')
  expect(names).toEqual(['localhost'])
})

test.runIf(services.DATABASE_URL)(
  'PostgreSQL holds hashed ids, sweeps, listens only as needed, and refuses a later format',
  async () => {
    const url = await databaseForTest()
    const repo = repoForTest({ url })
    const backend = postgresBackend({ url })
    const [{ app, get }] = await Promise.all([nodeOn(backend), nodeOn(postgresBackend({ url }))])
    const id = cookieFrom(await get('/login')).split('=')[1]
    await backend.sessions.create('old', { values: {}, expiresAt: 1 })
    await backend.sessions.sweep()
    expect(await repo.query(sql`select s::text as row from kilonova_sessions s`)).toEqual([
      { row: expect.not.stringContaining(id) },
    ])
    const leave = app.pubsub.subscribe('room', () => {})
    await leave.ready
    leave()
    await expect
      .poll(() =>
        repo.query(sql`select from pg_stat_activity where query like 'unlisten%' and datname = current_database()`),
      )
      .toHaveLength(1)
    await repo.query(sql`update kilonova_backend set format = 2`)
    await expect(nodeOn(postgresBackend({ url }))).rejects.toThrow('newer Kilonova')
  },
)

test('any text is cut into distinct pieces that NOTIFY can carry', () => {
  fc.assert(
    fc.property(
      fc.string({ unit: fc.constantFrom('a', '€', '😀'), minLength: 1 }),
      fc.integer({ min: 1, max: 3000 }),
      (unit, times) => {
        const pieces = toPieces(unit.repeat(times), 0)
        expect(pieces.map((piece) => piece.replace(/^\S+ /, '')).join('')).toBe(unit.repeat(times))
        expect([
          new Set(pieces).size,
          pieces.every((piece) => piece.isWellFormed() && Buffer.byteLength(piece) < 8000),
        ]).toEqual([pieces.length, true])
      },
    ),
    { seed: 1 },
  )
})
