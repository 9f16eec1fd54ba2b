// What became of Node.js's own response, which each protocol tells in its own way.
import type { ServerResponse } from 'node:http'
import type { Http2ServerResponse } from 'node:http2'

export type RawResponse = ServerResponse | Http2ServerResponse

/** Whether the response can take no more bytes. */
export function isClosed(response: RawResponse): boolean {
  return 'stream' in response ? response.stream.destroyed : response.destroyed || response.req.socket.destroyed
}

const cutShort = new WeakSet<RawResponse>()

/** For a response that has just been ended. Node.js 20 calls it finished even if its last write then fails. */
export function watchLastWrite(response: ServerResponse): void {
  const { socket } = response.req
  if (response.writableLength === 0 && !socket.errored) return
  response.prependOnceListener('finish', () => (socket.destroyed || socket.errored) && cutShort.add(response))
}

/** Whether a closed response lost its client before the last byte. */
export function wasAbandoned(response: RawResponse): boolean {
  if (response.statusCode === 101) return false
  if ('stream' in response) return response.stream.aborted || !response.headersSent
  return !response.writableFinished || cutShort.has(response)
}
