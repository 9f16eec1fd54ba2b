import { once } from 'node:events'
import { connect } from 'node:http2'
import { json, sse, status, stream, text } from 'kilonova'
import { parseBody } from 'kilonova/plugins'
import { describe, expect, onTestFinished, test } from 'vitest'
import { issue } from '../support/certificate.ts'
import { rawConnection, serve } from '../support/serve.ts'
import { services } from '../support/services.ts'

const BIG = Buffer.alloc(40 * 1024 * 1024, 'x')

const site = () =>
  serve(
    (r) => [
      r.post('/', (req) => json(req.body)),
      r.get('/small', () => text('small')),
      r.get('/whole', () => status(200, { body: BIG })),
      r.get('/chunk', () => stream([BIG])),
      r.get('/quiet', () =>
        sse(
          async function* (signal) {
            yield* await once(signal, 'abort').then(() => [])
          },
          { heartbeatMs: 600_000 },
        ),
      ),
      r.group({ plugins: [] }, (r) => [
        r.post('/raw', async (req) => text(String(Buffer.concat(await req.raw.toArray())))),
        r.post('/echo', (req) => stream(req.raw)),
      ]),
    ],
    { plugins: [parseBody()] },
  )

const expecting = (path, length, type = 'application/json') =>
  `POST ${path} HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Type: ${type}\r\nContent-Length: ${length}\r\n\r\n`

test.each([
  [expecting('/', 900_000_000), 413],
  [expecting('/', 900_000_000, 'multipart/form-data; boundary=b'), 413],
  [expecting('/nowhere', 5), 404],
])('a request that its headers rule out is not asked for its body: %#', async (head, code) => {
  const client = await rawConnection((await site()).port, head)
  await expect.poll(() => client.received).toContain('\r\n\r\n')
  expect(client.received).toMatch(new RegExp(`^HTTP/1.1 ${code} `))
})

test.each(['/', '/raw', '/echo'])('100 Continue comes when %s reads the body', async (path) => {
  const client = await rawConnection((await site()).port, expecting(path, 5))
  await expect.poll(() => client.received).toMatch(/^HTTP\/1.1 100 Continue/)
  client.socket.write('12345')
  await expect.poll(() => client.received).toMatch(/HTTP\/1.1 20.*12345/s)
})

test('a quiet event stream sends a first byte at once', async () => {
  const client = await rawConnection((await site()).port, 'GET /quiet HTTP/1.1\r\nHost: a\r\n\r\n')
  await expect.poll(() => client.received, { timeout: 3000 }).toContain('\r\n:\n\n')
})

describe.runIf(services.openssl)('over HTTP/2', () => {
  async function session() {
    const { url } = await (await site()).app.listen({ port: 0, tls: issue('own') })
    const client = connect(url, { rejectUnauthorized: false })
    onTestFinished(() => client.destroy())
    await once(client, 'remoteSettings')
    return client
  }

  test.each(['/whole', '/chunk'])('a small request is answered while %s waits unread', async (path) => {
    const client = await session()
    const large = client.request({ ':path': path })
    await once(large, 'readable')
    expect(String(await client.request({ ':path': '/small' }).toArray())).toBe('small')
    expect(Buffer.concat(await large.toArray()).equals(BIG)).toBe(true)
  })

  test('an upload may have megabytes on their way, so that distance does not slow it', async () => {
    const client = await session()
    await client.request({ ':path': '/small' }).toArray()
    expect(Math.min(client.remoteSettings.initialWindowSize, client.state.remoteWindowSize)).toBeGreaterThanOrEqual(
      2 ** 21,
    )
  })

  test('100 Continue waits for the length to be judged', async () => {
    const client = await session()
    async function events(length) {
      const headers = { expect: '100-continue', 'content-type': 'application/json', 'content-length': length }
      const seen = []
      const request = client.request({ ':path': '/', ':method': 'POST', ...headers }).on('error', () => {})
      request.on('continue', () => seen.push(100) && length === 1 && request.end('7'))
      const [answer] = await once(request, 'response')
      return [...seen, answer[':status']]
    }
    expect([await events(900_000_000), await events(1)]).toEqual([[413], [100, 201]])
  })
})
