import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { trace } from '@opentelemetry/api'
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base'
import { controller, json, Secret, status, stream, text } from 'kilonova'
import { createRepo, sql } from 'kilonova/data'
import { openTelemetry } from 'kilonova/otel'
import { correlationId, parseBody } from 'kilonova/plugins'
import { afterEach, expect, onTestFinished, test, vi } from 'vitest'
import { serverOf } from '../../src/contracts/destinations.ts'
import { startBlog } from '../support/blog.ts'
import { databaseForTest, repoForTest } from '../support/database.ts'
import { otlpReceiver } from '../support/otlp.ts'
import { launch, projectWith, root, succeed } from '../support/process.ts'
import { folderWith, freePort, gate, rawConnection, send, serve } from '../support/serve.ts'
import { services } from '../support/services.ts'
import { connectSocket } from '../support/socket.ts'

afterEach(() => void vi.unstubAllEnvs())

const [TRACE, PARENT] = ['0af7651916cd43dd8448eb211c80319c', 'b7ad6b7169203331']

async function observed(routes, options) {
  const receiver = await otlpReceiver()
  vi.stubEnv('OTEL_EXPORTER_OTLP_ENDPOINT', receiver.url)
  return { receiver, ...(await serve(routes, { name: 'shop', telemetry: openTelemetry(), ...options })) }
}

test('a request continues its trace, with its queries and own spans as children, and no values', async () => {
  vi.stubEnv('OTEL_SERVICE_NAME', 'from-env')
  vi.stubEnv('OTEL_EXPORTER_OTLP_HEADERS', 'x-team=a')
  const repo = createRepo()
  const posts = controller('posts', {
    async save(req) {
      await repo.query(sql`select ${req.body.text}::text`)
      await repo.query(sql`select ${req.body.text}::int`).catch(() => {})
      trace
        .getTracer('own')
        .startSpan('own', { attributes: { key: String(new Secret('CANARY')) } })
        .end()
      req.log.info('saved')
      return json({})
    },
  })
  const { receiver, app, post, port, logs } = await observed((r) => [r.post('/posts/:id/:token', posts.save)], {
    repo,
    plugins: [correlationId(), parseBody()],
  })
  const { headers } = await post('/posts/7/CANARY?q=CANARY', {
    json: { text: 'CANARY' },
    headers: { traceparent: `00-${TRACE}-${PARENT}-01`, 'user-agent': 'test' },
  })
  await app.close()

  const [server, query, failed, own] = receiver.spans.toSorted(
    (a, b) => [2, 3, 1].indexOf(a.kind) - [2, 3, 1].indexOf(b.kind),
  )
  expect(server).toMatchObject({
    name: 'POST /posts/:id/:token',
    kind: 2,
    traceId: TRACE,
    parentId: PARENT,
    resource: { 'service.name': 'from-env' },
    attributes: {
      'http.request.method': 'POST',
      'url.path': '/posts/7/[redacted]',
      'http.route': '/posts/:id/:token',
      'url.scheme': 'http',
      'server.address': '127.0.0.1',
      'server.port': port,
      'network.peer.address': '127.0.0.1',
      'user_agent.original': 'test',
      'http.response.status_code': 201,
      'kilonova.app': 'shop',
      'kilonova.controller': 'posts',
      'kilonova.action': 'save',
    },
  })
  expect([query, failed, own]).toMatchObject([
    {
      name: 'SELECT',
      parentId: server.id,
      attributes: { 'db.system.name': 'postgresql', 'db.query.text': 'select $1::text' },
    },
    {
      parentId: server.id,
      status: { code: 2 },
      attributes: { 'error.type': '22P02', 'db.response.status_code': '22P02' },
    },
    { name: 'own', parentId: server.id },
  ])
  expect(logs[0]).toMatchObject({ trace_id: TRACE, span_id: server.id, correlation_id: headers['x-correlation-id'] })
  expect(receiver.requests[0]).toMatchObject({ 'content-type': 'application/x-protobuf', 'x-team': 'a' })
  expect(receiver.metrics['db.client.operation.duration']).toHaveLength(2)
  expect(receiver.bytes).not.toContain('CANARY')
})

test.runIf(services.DATABASE_URL)("a query's span names the database and its server", async () => {
  const url = new URL(await databaseForTest())
  const repo = repoForTest({ url: url.href })
  const { receiver, app } = await observed(() => [], { repo })
  await repo.query(sql`select 1`)
  await app.close()
  expect(receiver.spans.at(-1).attributes).toMatchObject({
    'db.namespace': url.pathname.slice(1),
    'server.address': url.hostname,
    'server.port': Number(url.port || 5432),
  })
})

test.each([
  ['postgres://u:p@[::1]:6432/db', { address: '::1', port: 6432 }],
  ['postgres:///db?host=/run/postgresql&port=5433', { address: '/run/postgresql/.s.PGSQL.5433' }],
  ['postgres://a.test,b.test/db', undefined],
  ['postgres://u:1234/x@a.test/db', undefined],
  ['', undefined],
])('the server in the spans for "%s" is %j', (url, server) => {
  expect(serverOf(url)).toEqual(server)
})

test('404s, refusals and crashes have spans, errors from 500 up, and a span lasts to the last byte', async () => {
  async function* slow() {
    yield 'a'
    await sleep(60)
    yield 'b'
  }
  const refuse = { name: 'refuse', preRequest: (req) => (req.path === '/refused' ? status(429) : undefined) }
  const { receiver, app, get } = await observed(
    (r) => [
      r.get('/refused', () => text('')),
      r.get('/crash', () => JSON.parse('{')),
      r.get('/slow', () => stream(slow)),
    ],
    { plugins: [refuse] },
  )
  for (const path of ['/missing', '/refused', '/crash', '/slow']) await get(path)
  await app.close()
  expect(
    receiver.spans.map((span) => [
      span.name,
      span.attributes['http.response.status_code'],
      span.status.code ?? 0,
      span.events?.[0].name,
    ]),
  ).toEqual([
    ['GET', 404, 0, undefined],
    ['GET /refused', 429, 0, undefined],
    ['GET /crash', 500, 2, 'exception'],
    ['GET /slow', 200, 0, undefined],
  ])
  expect(receiver.spans[3].end - receiver.spans[3].start).toBeGreaterThan(50e6)
})

test('metrics count real bytes, are right when a client aborts, and have bounded labels', async () => {
  vi.stubEnv('OTEL_METRIC_EXPORT_INTERVAL', '100')
  const release = gate()
  const { receiver, url, port, post } = await observed(
    (r) => [
      r.post('/echo', (req) => text(`${req.rawBody}!`)),
      r.get('/hang', () => release.opened),
      r.socket('/ws', {}),
    ],
    { plugins: [parseBody()] },
  )
  const total = (name) => receiver.metrics[name]?.reduce((sum, point) => sum + (point.value ?? 0), 0)
  const points = (name) => receiver.metrics[name]?.filter((point) => point.attributes['http.route'] === '/echo')

  await post('/echo', { body: 'four', headers: { 'transfer-encoding': 'chunked' } })
  await connectSocket(url, '/ws')
  const leaving = [
    await rawConnection(port, 'GET /hang HTTP/1.1\r\nHost: a\r\n\r\n'),
    await rawConnection(port, 'POST /echo HTTP/1.1\r\nHost: a\r\nContent-Length: 9999\r\n\r\nab'),
  ]
  await expect.poll(() => [total('http.server.active_requests'), total('kilonova.sockets.open')]).toEqual([2, 1])
  for (const { socket } of leaving) socket.destroy()
  await expect.poll(() => total('http.server.active_requests')).toBe(0)
  expect(points('http.server.request.body.size')).toMatchObject([
    { sum: 4, unit: 'By' },
    { sum: 2, attributes: { 'error.type': 'aborted' } },
  ])
  expect([points('http.server.response.body.size')[0].sum, points('http.server.request.duration')[0].unit]).toEqual([
    5,
    's',
  ])
  release.open(text(''))

  for (const [index, method] of ['PURGE', 'LINK', 'MOVE'].entries())
    await send(url, `/random-${index}`, { method, headers: { host: `host-${index}` } })
  const others = () =>
    receiver.metrics['http.server.request.duration'].filter((point) => !point.attributes['http.route'])
  await expect.poll(others).toEqual([
    expect.objectContaining({
      count: 3,
      attributes: { 'http.request.method': '_OTHER', 'url.scheme': 'http', 'http.response.status_code': 404 },
    }),
  ])
})

test.each([
  ['OTEL_SDK_DISABLED', 'true'],
  ['OTEL_TRACES_EXPORTER', 'none'],
  ['OTEL_TRACES_SAMPLER', 'always_off'],
])('%s=%s sends no span', async (name, value) => {
  vi.stubEnv(name, value)
  const { receiver, app, get } = await observed(() => [])
  await get('/')
  await app.close()
  expect(receiver.spans).toEqual([])
})

test('the SDK lasts until the last app has closed', async () => {
  const first = await observed(() => [])
  const second = await serve((r) => [r.get('/', () => text(''))], { telemetry: openTelemetry() })
  await first.app.close()
  await second.get('/')
  await second.app.close()
  expect(first.receiver.spans.map(({ name }) => name)).toEqual(['GET /'])
})

test("an SDK of the user's own is used as it is", async () => {
  const exporter = new InMemorySpanExporter()
  trace.setGlobalTracerProvider(new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }))
  onTestFinished(() => trace.disable())
  const { receiver, app, get } = await observed((r) => [r.get('/', () => text(''))])
  await get('/')
  await app.close()
  expect([exporter.getFinishedSpans().map(({ name }) => name), receiver.requests]).toEqual([['GET /'], []])
})

test('a collector that never answers holds up no request, and is sent a bounded backlog', async () => {
  vi.stubEnv('OTEL_BSP_MAX_QUEUE_SIZE', '20')
  vi.stubEnv('OTEL_BSP_MAX_EXPORT_BATCH_SIZE', '10')
  const receiver = await otlpReceiver()
  const [stalled, recovered] = [[], gate()]
  const proxy = createServer((socket) => {
    stalled.push(socket)
    recovered.opened.then(async () =>
      socket.pipe((await rawConnection(new URL(receiver.url).port)).socket).pipe(socket),
    )
  })
  await once(proxy.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => proxy.close() && stalled.forEach((socket) => void socket.destroy()))
  const { app, get } = await serve((r) => [r.get('/', () => text(''))], {
    telemetry: openTelemetry({ otlp: `http://127.0.0.1:${proxy.address().port}` }),
  })
  for (let count = 0; count < 300; count++) expect((await get('/')).status).toBe(200)
  expect([stalled.length, receiver.spans]).toEqual([1, []])
  recovered.open()
  await app.close()
  expect(receiver.spans).toHaveLength(30)
})

test('without telemetry, sockets or templates, none of their packages is loaded', async () => {
  const cwd = projectWith({
    'hooks.js':
      'export function resolve(name, context, next) { if (/opentelemetry|^ws$|liquid|^postgres$|busboy/.test(name)) throw new Error(name); return next(name, context) }',
    'main.js': `import { register } from 'node:module'
      register('./hooks.js', import.meta.url)
      const [{ createApp }] = await Promise.all(['', '/otel', '/plugins', '/data'].map((name) => import('kilonova' + name)))
      const app = createApp({ routes: [] })
      console.log((await fetch((await app.listen({ port: 0 })).url)).status)
      await app.close()`,
  })
  expect(await succeed('node', ['main.js'], { cwd })).toBe('404\n')
})

test.runIf(services.prometheus)(
  'Prometheus scrapes the blog, which pushes OTLP as well',
  { timeout: 120_000 },
  async () => {
    const [receiver, metricsPort, webPort, cwd] = [
      await otlpReceiver(),
      await freePort(),
      await freePort(),
      folderWith(),
    ]
    const blog = await startBlog({
      DATA_DIR: folderWith(),
      METRICS_PORT: String(metricsPort),
      OTEL_EXPORTER_OTLP_ENDPOINT: receiver.url,
    })
    await blog.get('/api/posts/1')
    const shipped = readFileSync(join(root, 'examples/blog/deploy/prometheus.yml'), 'utf8')
    writeFileSync(join(cwd, 'prometheus.yml'), shipped.replaceAll('9464', metricsPort).replace('15s', '1s'))
    launch(
      services.prometheus,
      ['--config.file=prometheus.yml', '--storage.tsdb.path=data', `--web.listen-address=127.0.0.1:${webPort}`],
      { cwd },
    )
    const query = encodeURIComponent('{__name__=~"http_server_request_duration.*_count",http_route="/api/posts/:id"}')
    const ask = () =>
      send(`http://127.0.0.1:${webPort}`, `/api/v1/query?query=${query}`).then(
        (answer) => answer.json?.data.result,
        () => [],
      )
    await expect
      .poll(ask, { timeout: 60_000, interval: 500 })
      .toMatchObject([{ metric: { http_response_status_code: '404' }, value: [expect.anything(), '1'] }])
    expect([(await blog.get('/metrics')).status, await blog.stop()]).toEqual([404, 0])
    expect(receiver.spans.map(({ name }) => name)).toContain('GET /api/posts/:id')
  },
)

test('a standard variable with an unknown value is a warning', async () => {
  vi.stubEnv('OTEL_PROPAGATORS', 'tracecontext,b3,')
    .stubEnv('OTEL_EXPORTER_OTLP_TRACES_PROTOCOL', 'grpc')
    .stubEnv('OTEL_METRIC_EXPORT_INTERVAL', '-1')
  const { logs } = await observed(() => [])
  expect(logs.map(({ msg }) => msg)).toEqual([expect.stringContaining('"grpc"'), expect.stringContaining('"b3"')])
})
