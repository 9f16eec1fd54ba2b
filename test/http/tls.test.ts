import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { connect as connectHttp2, constants } from 'node:http2'
import { PassThrough } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import { connect as connectTls } from 'node:tls'
import { json, stream, text } from 'kilonova'
import { parseBody } from 'kilonova/plugins'
import { describe, expect, onTestFinished, test } from 'vitest'
import { issue } from '../support/certificate.ts'
import { gate, multipart, PNG, rawConnection, serve } from '../support/serve.ts'
import { services } from '../support/services.ts'
import { connectSocket } from '../support/socket.ts'

// The certificates are made here, and the servers are this test's own.
const unchecked = { rejectUnauthorized: false }

async function secureSite(more = () => [], options = {}) {
  const tls = issue('first')
  const show = (req) =>
    json({ secure: req.secure, host: req.host, version: req.raw.httpVersion, body: req.body, files: req.files.length })
  const plain = await serve(
    (r) => [
      r.any('/', show),
      r.socket('/ws', { message: (socket, data) => socket.send(data) }),
      r.files('/file', 'package.json'),
      ...more(r),
    ],
    { plugins: [parseBody()], ...options },
  )
  const server = await plain.app.listen({ port: 0, tls })

  async function handshake(more) {
    const socket = connectTls({ host: '127.0.0.1', port: server.port, ...unchecked, ...more })
    onTestFinished(() => void socket.destroy())
    await once(socket, 'secureConnect')
    return socket
  }
  function http2() {
    const session = connectHttp2(server.url, unchecked).on('error', () => {})
    onTestFinished(() => session.destroy())
    const start = (path, headers) => session.request({ ':path': path, ...headers }).on('error', () => {})
    async function request(path, headers, body) {
      const sent = start(path, headers).end(body)
      const [answer] = await once(sent, 'response')
      return { status: answer[':status'], text: String(Buffer.concat(await sent.toArray())) }
    }
    return { session, start, request }
  }
  return { ...plain, tls, server, handshake, http2 }
}

describe.runIf(services.openssl)('HTTPS', () => {
  test('serves HTTP/2, HTTP/1.1 and WebSockets, next to a plain port', async () => {
    const { get, server, handshake, http2 } = await secureSite()
    const { request } = http2()
    const posted = await request('/', { ':method': 'POST', 'content-type': 'application/json' }, '{"a":1}')
    expect(JSON.parse(posted.text)).toMatchObject({
      secure: true,
      version: '2.0',
      host: `127.0.0.1:${server.port}`,
      body: { a: 1 },
    })
    const upload = await multipart({ f: ['a', PNG] })
    expect((await request('/', { ':method': 'POST', ...upload.headers }, upload.body)).text).toContain('"files":1')
    expect([await request('/file', { range: 'bytes=0-0' }), await request('/file', { ':method': 'HEAD' })]).toEqual([
      { status: 206, text: '{' },
      { status: 200, text: '' },
    ])
    expect([
      (await request('/ws')).status,
      (await request('/', { ':method': 'POST' }, Buffer.alloc(2 << 20))).status,
    ]).toEqual([426, 413])

    const socket = await handshake({ ALPNProtocols: ['http/1.1'] })
    socket.write('GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n')
    expect(String(Buffer.concat(await socket.toArray()))).toContain('"secure":true,"host":"a","version":"1.1"')
    const client = await connectSocket(server.url, '/ws', { ...unchecked, origin: server.url })
    client.ws.send('hi')
    await expect.poll(() => client.messages).toEqual(['hi'])
    expect((await get('/')).json.secure).toBe(false)
  })

  test('takes TLS 1.2 and 1.3 only', async () => {
    const { handshake } = await secureSite()
    for (const version of ['TLSv1.2', 'TLSv1.3'])
      expect((await handshake({ maxVersion: version })).getProtocol()).toBe(version)
    await expect(
      handshake({ minVersion: 'TLSv1', maxVersion: 'TLSv1.1', ciphers: 'DEFAULT@SECLEVEL=0' }),
    ).rejects.toThrow('protocol version')
  })

  test('reloads its certificate by call or by signal, and keeps the old one if the new is unusable', async () => {
    const { tls, server, handshake, http2, logs } = await secureSite()
    const subject = async () => (await handshake()).getPeerCertificate().subject.CN
    const { request } = http2()
    await request('/')
    issue('second', tls)
    await server.reloadCertificate()
    expect([await subject(), (await request('/')).status]).toEqual(['second', 200])
    issue('third', tls)
    process.emit('SIGHUP')
    await expect.poll(() => logs).toHaveLength(1)
    writeFileSync(tls.keyFile, 'half written')
    await expect(server.reloadCertificate()).rejects.toThrow('KN_LISTEN')
    expect(await subject()).toBe('third')
  })

  test('a stop answers a connection that had not begun its handshake', async () => {
    const { app, server, handshake } = await secureSite(undefined, { shutdown: { idleMs: 5000 } })
    const { socket } = await rawConnection(server.port)
    await handshake().then((other) => other.destroy())
    const closed = app.close()
    await sleep(30)
    const late = (await handshake({ socket })).end('GET / HTTP/1.1\r\nHost: a\r\n\r\n')
    expect(String(Buffer.concat(await late.toArray()))).toMatch(/^HTTP\/1.1 200/)
    await closed
  })

  test('has the same time limits', async () => {
    const { handshake, http2 } = await secureSite(undefined, {
      limits: { headersTimeoutMs: 500, requestTimeoutMs: 500, keepAliveMs: 500 },
    })
    const slowHeaders = await handshake()
    slowHeaders.write('GET / HT')
    const { session, start } = http2()
    const [[answer], text] = await Promise.all([
      once(start('/', { ':method': 'POST' }), 'response'),
      slowHeaders.toArray(),
      once(session, 'close'),
    ])
    expect([answer[':status'], String(text[0]).slice(9, 12)]).toEqual([408, '408'])
  })

  test('over HTTP/2, headers that only HTTP/1.1 can carry are left out or respelt', async () => {
    const headers = {
      connection: 'keep-alive',
      'keep-alive': 'timeout=5',
      upgrade: 'example/1',
      'content-language': ['en', 'de'],
      'set-cookie': ['a=1', 'b=2'],
      'x-padded': ' a b\t',
    }
    const { http2 } = await secureSite((r) => [r.get('/relayed', () => text('ok', { headers }))])
    const sent = http2().start('/relayed')
    const [answer] = await Promise.race([once(sent, 'response'), once(sent, 'close')])
    expect(answer).toMatchObject({
      ':status': 200,
      'content-language': 'en, de',
      'set-cookie': ['a=1', 'b=2'],
      'x-padded': 'a b',
    })
  })

  test('over HTTP/2, a line break that a hook puts in a header is a 500', async () => {
    const postRequest = (_req, res) => void Object.assign(res.headers, { 'x-note': 'a\r\nb' })
    const { http2 } = await secureSite(undefined, { plugins: [{ name: 'note', postRequest }] })
    expect((await http2().request('/')).status).toBe(500)
  })

  test('over HTTP/2, takes as many cookies as a browser keeps, each in a field of its own', async () => {
    const { http2 } = await secureSite((r) => [r.get('/count', (req) => json(Object.keys(req.cookies).length))])
    const cookie = Array.from({ length: 180 }, (_, index) => `c${index}=1`)
    expect((await http2().request('/count', { cookie })).text).toBe('180')
  })

  test.each([
    ['its source is destroyed', 'GET', (source: PassThrough) => source.destroy()],
    ['its request never ends', 'POST', () => {}],
  ])('over HTTP/2, a download does not look complete when %s', async (_, method, interrupt) => {
    const source = new PassThrough()
    source.write('a')
    const { http2 } = await secureSite((r) => [r.any('/download', () => stream(source))], {
      plugins: [],
      limits: { requestTimeoutMs: 500 },
    })
    const sent = http2().start('/download', { ':method': method })
    sent.once('data', () => interrupt(source))
    await new Promise((resolve) => sent.once('close', resolve))
    expect(sent.rstCode).toBe(constants.NGHTTP2_INTERNAL_ERROR)
  })

  test('over HTTP/2, a cancelled request aborts, and a stop lets a slow one finish', async () => {
    const [aborted, started, release] = [gate(), gate(), gate()]
    async function* endless(req) {
      req.signal.addEventListener('abort', aborted.open)
      yield 'a'
      await aborted.opened
    }
    const { app, http2, handshake, logs } = await secureSite((r) => [
      r.get('/endless', (req) => stream(endless(req))),
      r.get('/slow', () => started.open() ?? release.opened),
    ])
    const { session, start, request } = http2()
    const cancelled = start('/endless')
    await once(cancelled, 'data')
    cancelled.close(8)
    await aborted.opened
    const slow = request('/slow')
    await Promise.all([started.opened, handshake()])
    const closed = app.close()
    await once(session, 'goaway')
    release.open(text('done'))
    await closed
    expect([(await slow).text, logs]).toEqual(['done', []])
  })
})
