import { once } from 'node:events'
import { Readable } from 'node:stream'
import type { MaybePromise } from '../../base/async/thenable.ts'
import { refusePromise } from '../../base/async/unawaited.ts'
import type { IncomingRequest } from '../request/incoming-request.ts'
import { BYTES_TYPE } from './basic.ts'
import { type BuiltInReply, genuine, headersOf, type ReplyInit, type Res, respond, statusOf } from './reply.ts'

/** Anything that `for await` can read, or a function that makes it. The signal aborts when no more is wanted. */
export type Source<Item> =
  AsyncIterable<Item> | Iterable<Item> | ((signal: AbortSignal) => AsyncIterable<Item> | Iterable<Item>)

export interface StreamReply extends BuiltInReply<'stream'> {
  readonly source: Source<string | Uint8Array>
  /** @internal The headers wait for the first chunk, so that a source that fails at once gets an error page. */
  readonly awaitsFirstChunk?: true
}

/** Sends chunks as the client takes them: a Node.js or web stream, or a generator. It stops when the client leaves. */
export function stream(source: Source<string | Uint8Array>, init?: ReplyInit): StreamReply {
  return { type: 'stream', source: guarded(source), status: statusOf(init), headers: headersOf(init), [genuine]: true }
}

/** A stream that fails before it is read would otherwise end the process. Its reader still sees the failure. */
export function guarded<T>(source: T): T {
  refusePromise(source, 'A streamed reply')
  if (source instanceof Readable) source.on('error', () => {})
  return source
}

/** Destroying the result releases the source, also while that is waiting or has not been started. */
export function toReadable(source: AsyncIterable<unknown> | Iterable<unknown>, objectMode: boolean): Readable {
  if (source instanceof ReadableStream) return guarded(Readable.fromWeb(source, { objectMode }))
  if (source instanceof Readable) return guarded(source)
  const iterator =
    Symbol.asyncIterator in Object(source)
      ? (source as AsyncIterable<unknown>)[Symbol.asyncIterator]()
      : (source as Iterable<unknown>)[Symbol.iterator]()
  const pull = async (readable: Readable) => {
    let next = await iterator.next()
    // An empty chunk would be dropped without another read being asked for.
    while (!next.done && (next.value == null || (!objectMode && (next.value as ArrayLike<unknown>).length === 0)))
      next = await iterator.next()
    readable.push(next.done ? null : next.value)
  }
  return guarded(
    new Readable({
      objectMode,
      read() {
        pull(this).catch((error) => this.destroy(error))
      },
      destroy(error, done) {
        // Not awaited: a generator answers return() only when it next wakes.
        ;(async () => iterator.return?.())().catch(() => {})
        done(error)
      },
    }),
  )
}

export function handleStream(reply: StreamReply, req: IncomingRequest): MaybePromise<Res> {
  if (typeof reply.source !== 'function') return respond(reply, BYTES_TYPE, toReadable(reply.source, false))
  const done = new AbortController()
  req.whenClosed(() => done.abort())
  const body = toReadable(reply.source(done.signal), false)
  const res = respond(reply, BYTES_TYPE, body)
  return reply.awaitsFirstChunk && req.method !== 'HEAD'
    ? once(body, 'readable', { signal: done.signal }).then(() => res)
    : res
}
