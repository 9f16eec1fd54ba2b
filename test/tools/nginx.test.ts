import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { request } from 'node:https'
import { json, sse } from 'kilonova'
import { csrfToken, recommended } from 'kilonova/plugins'
import { expect, test } from 'vitest'
import { issue } from '../support/certificate.ts'
import { launch, succeed } from '../support/process.ts'
import { folderWith, freePort, multipart, serve } from '../support/serve.ts'
import { services } from '../support/services.ts'
import { connectSocket } from '../support/socket.ts'

const unchecked = { rejectUnauthorized: false }

/** The sample as the docs have it, with no change but its ports and the paths of its certificate. */
async function startSample(appPort) {
  const [port, { certFile, keyFile }] = [await freePort(), issue('example.com')]
  const sample = /^```nginx\n(.*?)^```/ms
    .exec(readFileSync('docs/deployment.md', 'utf8'))[1]
    .replace('listen 443', `listen 127.0.0.1:${port}`)
    .replace(':8080', `:${appPort}`)
    .replace(/\S+fullchain\.pem/, certFile)
    .replace(/\S+privkey\.pem/, keyFile)
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path ${name};`)
  const folder = folderWith({
    'nginx.conf': `daemon off; master_process off; pid pid; user root; events {} http { access_log off; ${temporary.join(' ')}\n${sample}}`,
  })
  const args = ['-p', folder, '-c', 'nginx.conf', '-e', 'stderr']
  await succeed(services.nginx, [...args, '-t'])
  launch(services.nginx, args)
  return `https://127.0.0.1:${port}`
}

test.runIf(services.nginx && services.openssl)(
  'the nginx sample serves pages, uploads, event streams and sockets, on any port',
  async () => {
    async function* quiet(signal) {
      yield* await once(signal, 'abort').then(() => [])
    }
    const { port } = await serve(
      (r) => [
        r.get('/', async (req) => {
          req.setCookie('large', 'x'.repeat(4000))
          return json({ ip: req.ip, secure: req.secure, host: req.host, token: await csrfToken(req) })
        }),
        r.post('/', (req) => json(req.files[0].size)),
        r.get('/events', () => sse(quiet, { heartbeatMs: 600_000 })),
        r.socket('/', { message: (socket, data) => socket.send(data) }),
      ],
      { environment: 'production', trustProxy: ['127.0.0.1'], plugins: recommended(), shutdown: { idleMs: 0 } },
    )
    const url = await startSample(port)
    const open = async (path, options, body) =>
      (await once(request(url + path, { ...unchecked, agent: false, ...options }).end(body), 'response'))[0]
    const read = async (response) => JSON.parse(Buffer.concat(await response.toArray()))
    await expect.poll(() => open('/').then((response) => response.resume().statusCode)).toBe(200)

    const page = await open('/', {
      localAddress: '127.0.0.2',
      headers: { 'x-forwarded-for': '192.0.2.1', 'x-forwarded-host': 'evil.test' },
    })
    const { token, ...client } = await read(page)
    expect(client).toEqual({ ip: '127.0.0.2', secure: true, host: new URL(url).host })

    const { headers, body } = await multipart({ _csrf_token: token, file: ['a', Buffer.alloc(3_000_000)] })
    const cookie = page.headers['set-cookie'].map((line) => line.split(';')[0]).join('; ')
    expect(await read(await open('/', { method: 'POST', headers: { ...headers, cookie } }, body))).toBe(3_000_000)

    const events = await open('/events')
    expect(String((await once(events, 'data'))[0])).toBe(':\n\n')
    events.destroy()

    const socket = await connectSocket(url, '/', { ...unchecked, origin: url })
    socket.ws.send('through')
    await expect.poll(() => socket.messages).toEqual(['through'])
    expect((await connectSocket(url, '/', { ...unchecked, origin: 'https://127.0.0.1' })).status).toBe(403)
  },
)
