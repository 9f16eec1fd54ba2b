import { once } from 'node:events'
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { request as httpRequest } from 'node:http'
import { connect, createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { createApp, createLogger, group } from 'kilonova'
import { onTestFinished } from 'vitest'

export const open = (routes) => group({ security: false }, routes)

/** One request over a new connection, with the path sent exactly as given. */
export function send(url, path, { method = 'GET', headers = {}, body, json, form, ...options } = {}) {
  const payload = json !== undefined ? JSON.stringify(json) : form ? String(new URLSearchParams(form)) : body
  const defaults = {
    ...(json !== undefined && { 'content-type': 'application/json' }),
    ...(form && { 'content-type': 'application/x-www-form-urlencoded' }),
    ...(payload !== undefined && !headers['transfer-encoding'] && { 'content-length': Buffer.byteLength(payload) }),
  }
  return new Promise((resolve, reject) => {
    const request = httpRequest(url, { path, method, headers: { ...defaults, ...headers }, agent: false, ...options })
    request.on('error', reject).on('response', async (response) => {
      try {
        const bytes = Buffer.concat(await response.toArray())
        const text = bytes.toString()
        const isJson =
          text && response.headers['content-type']?.includes('json') && !response.headers['content-encoding']
        resolve({
          status: response.statusCode,
          headers: response.headers,
          bytes,
          text,
          json: isJson ? JSON.parse(text) : undefined,
        })
      } catch (error) {
        reject(error)
      }
    })
    request.end(payload)
  })
}

export function clientFor(url) {
  const verb = (method) => (path, options) => send(url, path, { method, ...options })
  return {
    get: verb('GET'),
    post: verb('POST'),
    put: verb('PUT'),
    delete: verb('DELETE'),
    head: verb('HEAD'),
    options: verb('OPTIONS'),
  }
}

/** Starts an app on a free loopback port for one test. `routes` is a list of groups, or the body of one open group. */
export async function serve(routes, options = {}) {
  const logs = []
  const logger = createLogger({ level: 'debug', write: (line) => logs.push(JSON.parse(line)) })
  const app = createApp({
    environment: 'test',
    logger,
    routes: typeof routes === 'function' ? [open(routes)] : routes,
    ...options,
  })
  onTestFinished(() => app.close())
  const { url, port } = await app.listen({ port: 0 })
  return { app, url, port, logs, ...clientFor(url) }
}

/** A bare TCP connection that gathers what it receives. */
export async function rawConnection(port, text) {
  const socket = connect(port, '127.0.0.1')
  const connection = { socket, received: '', closed: new Promise((resolve) => socket.once('close', resolve)) }
  socket
    .on('error', () => {})
    .on('data', (chunk) => {
      connection.received += chunk.toString('latin1')
    })
  onTestFinished(() => void socket.destroy())
  await once(socket, 'connect')
  if (text) socket.write(text)
  return connection
}

/** A temporary folder for one test, holding the given files. */
export function folderWith(files = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'kilonova-test-'))
  onTestFinished(() => rmSync(folder, { recursive: true, force: true, maxRetries: 5 }))
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true })
    writeFileSync(join(folder, name), content)
  }
  return folder
}

/** A promise that the test settles itself, to order events without sleeping. */
export function gate() {
  let open
  const opened = new Promise((resolve) => {
    open = resolve
  })
  return { opened, open }
}

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const { port } = server.address()
  await once(server.close(), 'close')
  return port
}

/** The Cookie header that a browser would send after this answer. */
export const cookieFrom = (answer) => answer.headers['set-cookie']?.at(-1).split(';')[0]

/** A multipart body, as `send` takes it. A value of `[name, content]` is a file. */
export async function multipart(fields) {
  const form = new FormData()
  for (const [name, value] of Array.isArray(fields) ? fields : Object.entries(fields)) {
    form.append(name, Array.isArray(value) ? new File([value[1]], value[0], { type: 'image/png' }) : value)
  }
  const encoded = new Response(form)
  return {
    headers: { 'content-type': encoded.headers.get('content-type') },
    body: Buffer.from(await encoded.arrayBuffer()),
  }
}

export const PNG = Buffer.from(
  'iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg==',
  'base64',
)
