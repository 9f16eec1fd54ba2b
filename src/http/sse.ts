import { once } from 'node:events'
import { PassThrough } from 'node:stream'
import { KilonovaError } from '../base/error.ts'
import { toJson } from '../base/json.ts'
import { wholeNumber } from '../base/options.ts'
import { type BuiltInReply, genuine, headersOf, type ReplyInit, type Res, respond, statusOf } from './reply.ts'
import type { Source } from './stream.ts'

export interface ServerSentEvent {
  /** A string is sent as it is, anything else as JSON. */
  data: unknown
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
  return { type: 'sse', source, heartbeatMs, status: statusOf(init), headers, [genuine]: true }
}

function line(name: string, value: string | number | undefined): string {
  if (value === undefined) return ''
  if (/[\r\n\0]/.test(String(value))) {
    throw new KilonovaError('KN_BAD_REPLY', `A server-sent event's ${name} cannot hold a line break or NUL.`)
  }
  return `${name}: ${value}\n`
}

function encode({ data, event, id, retry }: ServerSentEvent): string {
  const lines = (typeof data === 'string' ? data : toJson(data)).replace(/\r\n?|\n/g, '\ndata: ')
  return `${line('event', event)}${line('id', id)}${line('retry', retry)}data: ${lines}\n\n`
}

async function pump({ source }: SseReply, body: PassThrough, signal: AbortSignal): Promise<void> {
  for await (const event of typeof source === 'function' ? source(signal) : source) {
    if (signal.aborted) return
    if (!body.write(encode(event))) await once(body, 'drain', { signal })
  }
}

/** Event streams have no end of their own, so `stopping` ends them when the app shuts down. */
export function handleSse(reply: SseReply, stopping: AbortSignal): Res {
  const body = new PassThrough()
  // The source starts only once the body is read, which never happens for HEAD or a replaced response.
  body.once('resume', () => {
    if (stopping.aborted) return void body.end()
    const done = new AbortController()
    const heartbeat = setInterval(() => body.writableNeedDrain || body.write(':\n\n'), reply.heartbeatMs)
    const end = () => {
      clearInterval(heartbeat)
      stopping.removeEventListener('abort', end)
      done.abort()
      body.end()
    }
    stopping.addEventListener('abort', end)
    body.once('close', end)
    pump(reply, body, done.signal).then(end, (error) => done.signal.aborted || body.destroy(error))
  })
  return respond(reply, 'text/event-stream; charset=utf-8', body)
}
