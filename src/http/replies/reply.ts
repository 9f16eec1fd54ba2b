import type { Readable } from 'node:stream'
import type { MaybePromise } from '../../base/async/thenable.ts'
import { refusePromise } from '../../base/async/unawaited.ts'
import { KilonovaError, kindOf } from '../../base/error.ts'
import { disposition } from '../headers/disposition.ts'
import { cleanHeaders, type GivenHeaders, type Headers, mergeHeaders } from '../headers/headers.ts'
import type { ActionName, Req } from '../request/req.ts'

/** What an action returns. `type` names the handler that turns it into a response. */
export interface Reply {
  readonly type: string
  readonly status?: number | undefined
  readonly headers?: Readonly<Headers> | undefined
}

export interface ReplyInit {
  status?: number | undefined
  /** By name, or as a `Headers`, a `Map` or a list of pairs. */
  headers?: GivenHeaders | undefined
  /** Makes the browser save the body as a file: under this name, or with `true` under one of its own choosing. */
  download?: boolean | string | undefined
}

/** A response before it is written: what a handler makes, and what `postRequest` hooks may change. */
export interface Res {
  status: number
  headers: Headers
  body: string | Uint8Array | Readable | undefined
}

/** Turns one type of reply into a response, or into another reply. `from` names the action that returned it. */
export type ReplyHandler<R extends Reply = Reply> = (reply: R, req: Req, from: ActionName) => MaybePromise<Res | Reply>

/**
 * Marks a value as made by one of our constructors. JSON cannot carry a symbol, so a client's
 * `{ "type": "file", "path": … }` that an action returns by mistake is never taken for a reply.
 */
export const genuine: unique symbol = Symbol('genuine')

export interface BuiltInReply<Type extends string> extends Reply {
  readonly type: Type
  readonly [genuine]: true
}

export function isGenuine(value: unknown): value is BuiltInReply<string> {
  return typeof value === 'object' && value !== null && genuine in value
}

export function checkStatus(code: number): number {
  if (Number.isInteger(code) && code >= 200 && code <= 599) return code
  throw new KilonovaError('KN_BAD_REPLY', `A reply's status is a whole number from 200 to 599, not ${String(code)}.`)
}

export function statusOf(init: ReplyInit | undefined): number | undefined {
  return init?.status === undefined ? undefined : checkStatus(init.status)
}

export function headersOf(init: Omit<ReplyInit, 'status'> | undefined): Headers | undefined {
  if (!init) return undefined
  if (typeof init !== 'object')
    throw new KilonovaError(
      'KN_BAD_REPLY',
      `A reply's options are an object such as { status: 404 }, not ${kindOf(init)}.`,
    )
  const { download } = init
  const headers = init.headers === undefined ? undefined : cleanHeaders(init.headers)
  if (!download) return headers
  refusePromise(download, 'The download option')
  return { 'content-disposition': download === true ? 'attachment' : disposition(download), ...headers }
}

/** A response with the reply's own status and headers laid over the defaults. */
export function respond(reply: Reply, contentType: string, body: Res['body'], defaultStatus = 200): Res {
  return {
    status: reply.status ?? defaultStatus,
    headers: mergeHeaders({ 'content-type': contentType }, reply.headers),
    body,
  }
}
