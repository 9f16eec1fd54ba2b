import { once } from 'node:events'
import { Readable, type Writable } from 'node:stream'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { NOT_ASCII } from '../bodies/charset.ts'
import { cleanHeaders, type Headers, wrongLength } from '../headers/headers.ts'
import { sendContinue } from '../listening/continue.ts'
import { isClosed, type RawResponse, watchLastWrite } from '../listening/raw-response.ts'
import type { IncomingRequest } from '../request/incoming-request.ts'
import type { Res } from './reply.ts'

/** How long a refused client may go on sending. Closing at once would reset the connection and lose the answer. */
const LINGER_MS = 5_000
const MAX_TURN_MS = 5
/** HTTP/2 counts all that it is handed against its connection's memory, and so is handed no more than this at a time. */
const SLICE_BYTES = 128 * 1024

const NO_BYTES = Buffer.alloc(0)
const adopted = new WeakSet<Readable>()

/** Where the writer counts the bytes of body that it sends. */
export interface Tally {
  bytes: number
}

/** Ties a stream to its request: sent, replaced or abandoned, it is released, and its failure never ends the process. */
export function adopt(req: IncomingRequest, body: Res['body']): void {
  if (!(body instanceof Readable) || adopted.has(body)) return
  adopted.add(body.on('error', () => {}))
  req.whenClosed(() => body.destroy())
}

/** The one place that writes a response. It throws, with nothing sent, if Node.js refuses the status or a header. */
export function write(req: IncomingRequest, res: Res, response: RawResponse, tally: Tally): void {
  const { status, headers, body } = res
  if (isClosed(response)) return
  if (headers['transfer-encoding'] !== undefined) delete headers['transfer-encoding'] // Framing is Node.js's to choose.
  if (status >= 400) cutOffUnreadBody(req)
  // An action that accepts a request may go on to read its body.
  else if (status < 300 && req.headers.expect !== undefined) sendContinue(req.raw)
  const isAscii = allAscii(headers)
  if (!isAscii) Object.assign(headers, cleanHeaders(headers)) // For a file name or a location that a hook has set.

  if (status === 101 && req.switchProtocols && 'detachSocket' in response) {
    const { socket } = response.req
    // On the next tick, so that the socket's own code finds the request marked as answered.
    const checked = cleanHeaders(headers)
    response.statusCode = 101
    process.nextTick(() => {
      response.detachSocket(socket)
      response.emit('close')
      req.switchProtocols?.(checked)
    })
  } else if (status === 204 || status === 205 || status === 304) {
    delete headers['content-type']
    if (status === 205) headers['content-length'] = '0'
    else delete headers['content-length']
    writeHead(response, res).end()
  } else if (body instanceof Readable) {
    writeStream(req, res, body, response, tally)
  } else {
    const length = body === undefined ? 0 : Buffer.byteLength(body)
    const isHead = req.method === 'HEAD'
    // A HEAD action of its own may state the length of the body that it leaves out.
    if (!isHead || length > 0 || headers['content-length'] === undefined) headers['content-length'] = String(length)
    if (body !== undefined && length > SLICE_BYTES && 'stream' in response)
      return writeStream(req, res, Readable.from([body]), response, tally)
    const output = writeHead(response, res)
    if (isHead || length === 0) output.end()
    else {
      tally.bytes = length
      if (typeof body !== 'string' || 'stream' in response) output.end(body)
      else if (isAscii) endInOneChunk(response, body)
      else output.end(Buffer.from(body))
      if (!('stream' in response)) watchLastWrite(response)
    }
  }
}

/** Node.js sends headers as Latin-1, unless they leave together with a string, whose encoding they then take. */
function allAscii(headers: Headers): boolean {
  for (const name in headers) if (NOT_ASCII.test(headers[name] as string)) return false // test() joins a list itself.
  return true
}

function writeHead(response: RawResponse, { status, headers }: Res): Writable {
  if ('stream' in response) return response.writeHead(status, headers)
  try {
    return response.writeHead(status, headers)
  } catch (error) {
    response.statusMessage = '' // Or the 500 that follows would go out as "500 OK".
    throw error
  }
}

/** `end(body)` sends an empty chunk after the body. Node.js allocates a buffer for two chunks, and none for one. */
function endInOneChunk(output: Writable, body: string): void {
  output.cork()
  output.write(body)
  output.uncork()
  output.end()
}

function writeStream(req: IncomingRequest, res: Res, body: Readable, response: RawResponse, tally: Tally): void {
  const output = writeHead(response, res)
  if (req.method === 'HEAD') return void output.end()
  const length = res.headers['content-length']
  // A body of unknown length may take a while to start, and the client should not wait for its headers.
  // An empty Buffer, because flushHeaders() would send them as a string.
  if (!('stream' in response) && length === undefined) response.write(NO_BYTES)
  const gone = new AbortController()
  const stalled = setTimeout(
    () => (output.writableLength > 0 ? response.destroy() : stalled.refresh()),
    req.stallMs,
  ).unref()
  output.on('drain', () => stalled.refresh())
  req.whenClosed(() => {
    clearTimeout(stalled)
    gone.abort()
  })
  // The pump would not notice this while it waits for a client that does not read.
  body.once('close', () => body.readableEnded || body.errored || response.destroy())
  // Begun on the next tick, so that the source's code finds the request marked as answered.
  Promise.resolve()
    .then(() => pump(body, output, tally, length === undefined ? undefined : Number(length), gone.signal))
    .catch((err) => {
      if (gone.signal.aborted || isClosed(response)) return
      req.log.error({ err }, 'The stream failed after its headers were sent, so the connection was closed')
      response.destroy(err)
    })
}

function* slicesOf(chunk: string | Uint8Array): Generator<Uint8Array> {
  const bytes = typeof chunk === 'string' ? Buffer.from(chunk) : chunk
  for (let start = 0; start < bytes.length; start += SLICE_BYTES) yield bytes.subarray(start, start + SLICE_BYTES)
}

async function pump(
  body: Readable,
  output: Writable,
  tally: Tally,
  length: number | undefined,
  signal: AbortSignal,
): Promise<void> {
  let turnStarted = performance.now()
  for await (const chunk of body) {
    tally.bytes += Buffer.byteLength(chunk)
    if (length !== undefined && tally.bytes > length) break
    for (const slice of slicesOf(chunk)) if (!output.write(slice)) await once(output, 'drain', { signal })
    // Between a source that never waits and a client that keeps up, no other request would get a turn.
    if (performance.now() - turnStarted > MAX_TURN_MS) {
      await nextTurn()
      turnStarted = performance.now()
    }
  }
  if (length === undefined || tally.bytes === length) output.end()
  else throw wrongLength(length)
}

function cutOffUnreadBody({ raw }: IncomingRequest): void {
  if (raw.complete || !(raw.headers['content-length'] || raw.headers['transfer-encoding'])) return
  const { socket } = raw
  const timer = setTimeout(() => raw.complete || socket.destroy(), LINGER_MS).unref()
  raw.once('end', () => clearTimeout(timer))
  raw.resume()
}
