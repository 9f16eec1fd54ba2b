import { pipeline, Readable, type Writable } from 'node:stream'
import { codeOf } from '../base/error.ts'
import type { Res } from './reply.ts'
import { isClosed, type RawResponse, type Request } from './request.ts'

/** How long a refused client may go on sending. Closing at once would reset the connection and lose the answer. */
const LINGER_MS = 5_000

/** Where the writer counts the bytes of body that it sends. */
export interface Tally {
  bytes: number
}

/** Releases what an unsent body holds, such as an open file. */
export function discard(res: Res): void {
  if (res.body instanceof Readable) res.body.destroy()
}

/** The one place that writes a response. It throws, with nothing sent, if Node.js refuses the status or a header. */
export function write(req: Request, res: Res, response: RawResponse, tally: Tally): void {
  const { status, headers, body } = res
  if (isClosed(response)) return discard(res)
  if (status >= 400) cutOffUnreadBody(req)

  if (status === 204 || status === 205 || status === 304) {
    discard(res)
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
    const output = writeHead(response, res)
    if (isHead || length === 0) output.end()
    else {
      tally.bytes = length
      output.end(body)
    }
  }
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

function writeStream(req: Request, res: Res, body: Readable, response: RawResponse, tally: Tally): void {
  const output = writeHead(response, res)
  if (req.method === 'HEAD') {
    body.destroy()
    output.end()
    return
  }
  // A body of unknown length may take a while to start, and the client should not wait for its headers.
  if ('flushHeaders' in response && res.headers['content-length'] === undefined) response.flushHeaders()
  req.whenClosed(() => body.destroy())
  pipeline(body, output, (err) => {
    if (!err || codeOf(err) === 'ERR_STREAM_PREMATURE_CLOSE' || err.name === 'AbortError') return
    req.log.error({ err }, 'The stream failed after its headers were sent, so the connection was closed')
  })
  body.on('data', (chunk: string | Uint8Array) => {
    tally.bytes += Buffer.byteLength(chunk)
  })
}

function cutOffUnreadBody({ raw }: Request): void {
  if (raw.complete || !(raw.headers['content-length'] || raw.headers['transfer-encoding'])) return
  const { socket } = raw
  const timer = setTimeout(() => raw.complete || socket.destroy(), LINGER_MS).unref()
  raw.once('end', () => clearTimeout(timer))
  raw.resume()
}
