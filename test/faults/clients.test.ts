import { once } from 'node:events'
import { readdirSync } from 'node:fs'
import { request } from 'node:http'
import { Readable } from 'node:stream'
import { gzipSync } from 'node:zlib'
import { expect, test } from 'vitest'
import { folderWith, multipart, rawConnection } from '../support/serve.ts'
import { connectSocket } from '../support/socket.ts'
import { startServer } from './harness.ts'

const head = (line, ...headers) => `${[`${line} HTTP/1.1`, 'Host: a', ...headers].join('\r\n')}\r\n\r\n`
const FILE_PART = '--b\r\nContent-Disposition: form-data; name="f"; filename="f"\r\n\r\n'

test('slow and vanishing clients leak no socket, file or memory', { timeout: 120_000 }, async () => {
  const uploads = folderWith()
  const server = await startServer({ UPLOADS: uploads }, ['--expose-gc'])
  const { port } = new URL(server.url)
  const openings = [
    'GET /wo',
    head('GET /work'),
    head('GET /file'),
    head('GET /endless'),
    `${head('POST /work', 'Content-Length: 900000')}${'x'.repeat(100_000)}`,
    `${head('POST /work', 'Content-Length: 900000', 'Content-Type: multipart/form-data; boundary=b')}${FILE_PART}${'x'.repeat(100_000)}`,
    head(
      'GET /ws',
      'Connection: Upgrade',
      'Upgrade: websocket',
      'Sec-WebSocket-Version: 13',
      `Sec-WebSocket-Key: ${'A'.repeat(22)}==`,
    ),
  ]
  const usage = async () => (await server.get('/usage')).json
  const idle = await usage()
  async function wave(round) {
    const clients = await Promise.all(
      openings.flatMap((opening) => Array.from({ length: 10 }, () => rawConnection(port, opening))),
    )
    for (const { socket } of clients) socket.pause()
    await expect.poll(() => readdirSync(uploads)).toHaveLength(10)
    for (const { socket } of clients) round % 2 ? socket.destroy() : socket.resetAndDestroy()
    await expect.poll(async () => [readdirSync(uploads), (await usage()).files <= idle.files + 1]).toEqual([[], true])
  }
  for (let round = 0; round < 4; round++) await wave(round)
  const warm = await usage()
  for (let round = 0; round < 15; round++) await wave(round)
  await expect.poll(async () => (await usage()).bytes - warm.bytes).toBeLessThan(1_500_000)
  expect(server.output).not.toMatch(/"level":[45]0|Warning/)
})

/** Streams `megabytes` without holding them, and gives the status as soon as there is one. */
async function pour(url, type, start, megabytes) {
  const sending = request(`${url}/work`, {
    method: 'POST',
    headers: { 'content-type': type, connection: 'keep-alive' },
  }).on('error', () => {})
  const block = Buffer.alloc(1 << 20, 'x')
  Readable.from([start, ...Array(megabytes).fill(block)]).pipe(sending)
  const [{ statusCode }] = await once(sending, 'response')
  sending.destroy()
  return statusCode
}

test('with a 48 MB heap, input far past each limit is refused, and the server lives', {
  timeout: 120_000,
}, async () => {
  const server = await startServer({ UPLOADS: folderWith() }, ['--max-old-space-size=48', '--expose-gc'])
  const post = async (type, body, headers) =>
    (await server.post('/work', { body, headers: { 'content-type': type, connection: 'keep-alive', ...headers } }))
      .status
  const manyFiles = await multipart(Array(1000).fill(['f', ['f', 'x']]))
  const socket = await connectSocket(server.url, '/ws')
  socket.ws.on('error', () => {}).send(Buffer.alloc(10 << 20))
  expect({
    body: await pour(server.url, 'application/json', '"', 500),
    bomb: await post('application/json', gzipSync(Buffer.alloc(500 << 20)), { 'content-encoding': 'gzip' }),
    nesting: await post('application/json', '['.repeat(1_000_000)),
    fields: await post('application/x-www-form-urlencoded', 'a&'.repeat(500_000)),
    upload: await pour(server.url, 'multipart/form-data; boundary=b', FILE_PART, 1000),
    files: await post(manyFiles.headers['content-type'], manyFiles.body),
    message: await socket.closed,
  }).toEqual({ body: 413, bomb: 413, nesting: 400, fields: 400, upload: 413, files: 413, message: 1009 })
  await expect.poll(async () => (await server.get('/usage')).json.bytes).toBeLessThan(48 << 20)
})
