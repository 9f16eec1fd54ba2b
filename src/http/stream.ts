import { Readable } from 'node:stream'
import { BYTES_TYPE } from './replies.ts'
import { type BuiltInReply, genuine, headersOf, type ReplyInit, type Res, respond, statusOf } from './reply.ts'
import type { Req } from './req.ts'

/** Anything that `for await` can read, or a function that makes it. The signal aborts when the client leaves. */
export type Source<Item> =
  AsyncIterable<Item> | Iterable<Item> | ((signal: AbortSignal) => AsyncIterable<Item> | Iterable<Item>)

export interface StreamReply extends BuiltInReply<'stream'> {
  readonly source: Source<string | Uint8Array>
}

/** Sends chunks as the client takes them: a Node.js or web stream, or a generator. It stops when the client leaves. */
export function stream(source: Source<string | Uint8Array>, init?: ReplyInit): StreamReply {
  // A stream that fails before it is piped would otherwise end the process. The writer still sees the failure.
  if (source instanceof Readable) source.on('error', () => {})
  return { type: 'stream', source, status: statusOf(init), headers: headersOf(init), [genuine]: true }
}

export function handleStream(reply: StreamReply, req: Req): Res {
  const source = typeof reply.source === 'function' ? reply.source(req.signal) : reply.source
  return respond(
    reply,
    BYTES_TYPE,
    toBytes(source).on('error', () => {}),
  )
}

function toBytes(source: AsyncIterable<string | Uint8Array> | Iterable<string | Uint8Array>): Readable {
  if (source instanceof ReadableStream) return Readable.fromWeb(source)
  if (source instanceof Readable && !source.readableObjectMode) return source
  // In byte mode, a chunk of the wrong type fails the stream; written to the response, it would throw at large.
  const bytes = Readable.from(source, { objectMode: false })
  if (source instanceof Readable) bytes.once('close', () => source.destroy())
  return bytes
}
