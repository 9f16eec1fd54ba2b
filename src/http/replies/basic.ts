import { refusePromise, refusePromisesIn } from '../../base/async/unawaited.ts'
import { KilonovaError } from '../../base/error.ts'
import { toJson } from '../../base/json.ts'
import { withDatesWritten } from '../../base/time/json-dates.ts'
import { encodeLocation, mergeHeaders } from '../headers/headers.ts'
import type { IncomingRequest } from '../request/incoming-request.ts'
import { Html } from './html.ts'
import {
  type BuiltInReply,
  checkStatus,
  genuine,
  headersOf,
  type ReplyInit,
  type Res,
  respond,
  statusOf,
} from './reply.ts'

export const JSON_TYPE = 'application/json; charset=utf-8'
export const HTML_TYPE = 'text/html; charset=utf-8'
export const TEXT_TYPE = 'text/plain; charset=utf-8'
export const BYTES_TYPE = 'application/octet-stream'

export interface JsonReply<Data = unknown> extends BuiltInReply<'json'> {
  readonly data: Data
}

export interface TextReply extends BuiltInReply<'text'> {
  readonly text: string
}

export interface StatusReply extends BuiltInReply<'status'> {
  readonly status: number
  readonly body: unknown
  readonly message: string | undefined
  /** @internal The failure behind it, for the error page. */
  readonly error?: unknown
}

export interface StatusInit extends Pick<ReplyInit, 'headers' | 'download'> {
  /** A string is sent as text, `html` as HTML, bytes as they are, and anything else as JSON. */
  body?: unknown
  /** A sentence for the client, shown by the default error page and handed to the code's `r.status` action. */
  message?: string | undefined
}

export interface RedirectReply extends BuiltInReply<'redirect'> {
  readonly status: number
  readonly location: string
}

function refuseDownload(init: Pick<ReplyInit, 'download'> | undefined, subject: string): void {
  if (init?.download) throw new KilonovaError('KN_BAD_REPLY', `${subject} has nothing to download. Remove that option.`)
}

/** JSON, with status 201 for a POST and 200 otherwise. A bigint is sent as a string. */
export function json<Data>(data: Data, init?: ReplyInit): JsonReply<Data> {
  refusePromise(data, 'json()')
  return { type: 'json', data, status: statusOf(init), headers: headersOf(init), [genuine]: true }
}

/** Plain text. */
export function text(text: string, init?: ReplyInit): TextReply {
  refusePromise(text, 'text()')
  return { type: 'text', text: String(text), status: statusOf(init), headers: headersOf(init), [genuine]: true }
}

/** A status code. Without a body, the `r.status` action for that code answers, or else the default error page. */
export function status(code: number, init?: StatusInit): StatusReply {
  const { body, message } = init ?? {}
  if (body === undefined) refuseDownload(init, 'status() without a body')
  return { type: 'status', status: checkStatus(code), headers: headersOf(init), body, message, [genuine]: true }
}

/** A 302 to `url`, or a 303 after PUT, PATCH or DELETE. Characters that a URL cannot hold, line breaks among them, are percent-encoded. */
export function redirect(url: string | URL, init?: ReplyInit): RedirectReply {
  refusePromise(url, 'redirect()')
  refuseDownload(init, 'redirect()')
  const location = encodeLocation(String(url))
  return { type: 'redirect', location, status: statusOf(init) ?? 302, headers: headersOf(init), [genuine]: true }
}

/** Redirects to `target` if that is a path on this site, else to `fallback`. For `?next=` and the like. */
export function localRedirect(target: unknown, fallback = '/', init?: ReplyInit): RedirectReply {
  refusePromise(target, 'localRedirect()')
  // Browsers read "\" as "/" and drop tabs and line breaks, so each of those could turn a path into "//host".
  const isLocal = typeof target === 'string' && /^\/(?!\/)[^\\\p{Cc}?#]*([?#]\P{Cc}*)?$/u.test(target)
  return redirect(isLocal ? target : fallback, init)
}

export function handleJson(reply: JsonReply, req: IncomingRequest): Res {
  if (req.checksPromises) refusePromisesIn(reply.data, 'json()')
  return respond(reply, JSON_TYPE, toJson(withDatesWritten(reply.data)), req.method === 'POST' ? 201 : 200)
}

export function handleText(reply: TextReply): Res {
  return respond(reply, TEXT_TYPE, reply.text)
}

export function handleHtml(reply: Html): Res {
  return respond(reply, HTML_TYPE, reply.markup)
}

export function handleRedirect(reply: RedirectReply): Res {
  return { status: reply.status, headers: mergeHeaders({ location: reply.location }, reply.headers), body: undefined }
}

export function handleStatus(reply: StatusReply, req: IncomingRequest): Res {
  const { body } = reply
  if (body === undefined) return { status: reply.status, headers: mergeHeaders({}, reply.headers), body }
  if (typeof body === 'string') return respond(reply, TEXT_TYPE, body)
  if (body instanceof Html) return respond(reply, HTML_TYPE, body.markup)
  if (body instanceof Uint8Array) return respond(reply, BYTES_TYPE, body)
  if (req.checksPromises) refusePromisesIn(body, 'status()')
  return respond(reply, JSON_TYPE, toJson(body))
}
