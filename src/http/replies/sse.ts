import { finished, Readable } from 'node:stream'
import { refusePromisesIn } from '../../base/async/unawaited.ts'
import { KilonovaError, kindOf } from '../../base/error.ts'
import { toJson } from '../../base/json.ts'
import { wholeNumber } from '../../base/options.ts'
import type { IncomingRequest } from '../request/incoming-request.ts'
import { Html } from './html.ts'
import { type BuiltInReply, genuine, headersOf, type ReplyInit, type Res, respond, statusOf } from './reply.ts'
import { guarded, type Source, toReadable } from './stream.ts'

export interface ServerSentEvent {
  /** A string or `html` is sent as it is, anything else as JSON. Without it and `event`, the browser gets no message. */
  data?: unknown
  event?: string | undefined
  id?: string | number | undefined
  /** How long the browser waits before it reconnects, in milliseconds. */
  retry?: number | undefined
}

export interface SseReply extends BuiltInReply<'sse'> {
  readonly source: Source<ServerSentEvent>
  readonly heartbeatMs: number
}

/** Server-sent events. A comment goes out every `heartbeatMs` (15 s), so that proxies keep the connection. */
export function sse(source: Source<ServerSentEvent>, init?: ReplyInit & { heartbeatMs?: number }): SseReply {
  const heartbeatMs = wholeNumber('heartbeatMs', init?.heartbeatMs ?? 15_000)
  const headers = { 'cache-control': 'no-cache, no-transform', 'x-accel-buffering': 'no', ...headersOf(init) }
  return { type: 'sse', source: guarded(source), heartbeatMs, status: statusOf(init), headers, [genuine]: true }
}

function line(name: string, value: string | number | undefined): string {
  if (value === undefined) return ''
  if (/[\r\n\0]/.test(String(value))) {
    throw new KilonovaError('KN_BAD_REPLY', `A server-sent event's ${name} cannot hold a line break or NUL.`)
  }
  return `${name}: ${value}\n`
}

/** A row with an `id` passes for an event, and would be sent without its content. */
function refuseMisplacedData(given: unknown): void {
  const isObject = typeof given === 'object' && given !== null
  if (isObject && 'data' in given) return
  const stray = isObject ? Object.keys(given).find((key) => !['event', 'id', 'retry'].includes(key)) : undefined
  if (isObject && stray === undefined) return
  throw new KilonovaError(
    'KN_BAD_REPLY',
    `A server-sent event is { data, event, id, retry }, and this one ${isObject ? `has "${stray}" and no data` : `is ${kindOf(given)}`}.`,
  )
}

function encode(given: ServerSentEvent): string {
  refuseMisplacedData(given)
  const { data, event, id, retry } = given
  const fields = `${line('event', event)}${line('id', id)}${line('retry', retry)}`
  if (fields && event === undefined && !('data' in given)) return `${fields}\n`
  return `${fields}data: ${(typeof data === 'string' || data instanceof Html ? String(data) : toJson(data)).replace(/\r\n?|\n/g, '\ndata: ')}\n\n`
}

/** Encodes a source's events as they are asked for. Event streams have no end of their own, so `stopping` ends them. */
class EventStream extends Readable {
  readonly #reply: SseReply
  readonly #stopping: AbortSignal
  readonly #checksPromises: boolean
  readonly #done = new AbortController()
  #events: Readable | undefined
  #heartbeat: NodeJS.Timeout | undefined
  #opener: NodeJS.Immediate | undefined

  constructor(reply: SseReply, stopping: AbortSignal, checksPromises: boolean) {
    super()
    this.#checksPromises = checksPromises
    this.#reply = reply
    this.#stopping = stopping
    // A function is not called until the body is read, which never happens for HEAD. Any other source already exists.
    if (typeof reply.source !== 'function') this.#events = toReadable(reply.source, true)
  }

  override _read(): void {
    if (this.#stopping.aborted) this.#end()
    else if (this.#heartbeat) this.#events?.resume()
    else this.#start()
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.#release()
    done(error)
  }

  #start(): void {
    const { source, heartbeatMs } = this.#reply
    this.#heartbeat = setInterval(() => this.readableLength > 0 || this.push(':\n\n'), heartbeatMs)
    // Proxies hold the headers back until a byte of the body comes, and a browser's stream is not open without them.
    this.#opener = setImmediate(() => this.push(':\n\n'))
    this.#stopping.addEventListener('abort', this.#stop)
    const events = this.#events ?? toReadable(typeof source === 'function' ? source(this.#done.signal) : source, true)
    this.#events = events
    events.on('data', (event: ServerSentEvent) => {
      clearImmediate(this.#opener)
      try {
        if (this.#checksPromises) refusePromisesIn(event, 'sse()')
        if (!this.#done.signal.aborted && !this.push(encode(event))) events.pause()
      } catch (error) {
        this.destroy(error as Error)
      }
    })
    finished(
      events,
      { writable: false },
      (error) => this.#done.signal.aborted || (error ? this.destroy(error) : this.#end()),
    )
  }

  /** An end would queue up behind what a stalled client has not read, and hold up the shutdown. */
  readonly #stop = (): void => (this.readableLength > 0 ? void this.destroy() : this.#end())

  #end(): void {
    this.#release()
    this.push(null)
  }

  #release(): void {
    clearInterval(this.#heartbeat)
    clearImmediate(this.#opener)
    this.#stopping.removeEventListener('abort', this.#stop)
    this.#done.abort()
    this.#events?.destroy()
  }
}

export function handleSse(reply: SseReply, req: IncomingRequest, stopping: AbortSignal): Res {
  return respond(reply, 'text/event-stream; charset=utf-8', new EventStream(reply, stopping, req.checksPromises))
}
