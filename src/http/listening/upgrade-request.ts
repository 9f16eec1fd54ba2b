import { type IncomingMessage, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'

export function isWebSocketRequest({ method, headers }: Pick<IncomingMessage, 'method' | 'headers'>): boolean {
  return method === 'GET' && headers.upgrade?.toLowerCase() === 'websocket'
}

/** Node.js hands an upgrade over with no response. This one lets the pipeline refuse it like any request. */
export function responseFor(raw: IncomingMessage, socket: Socket): ServerResponse {
  const response = new ServerResponse(raw)
  response.shouldKeepAlive = false
  response.assignSocket(socket)
  socket.on('drain', () => response.emit('drain'))
  return response.once('finish', () => socket.destroySoon())
}

/**
 * Some clients offer an upgrade to HTTP/2 with every request, and Node.js then leaves the body unparsed.
 * This gives the request as it would have been without the offer, to be read again.
 */
export function withoutUpgrade({ method, url, httpVersion, rawHeaders }: IncomingMessage): Buffer {
  let text = `${method} ${url} HTTP/${httpVersion}\r\n`
  for (let index = 0; index < rawHeaders.length; index += 2) {
    if (rawHeaders[index]?.toLowerCase() !== 'upgrade') text += `${rawHeaders[index]}: ${rawHeaders[index + 1]}\r\n`
  }
  return Buffer.from(`${text}\r\n`, 'latin1')
}
