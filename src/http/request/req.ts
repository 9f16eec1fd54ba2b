import type { IncomingHttpHeaders, IncomingMessage } from 'node:http'
import type { Http2ServerRequest } from 'node:http2'
import type { Logger } from '../../base/logger.ts'
import type { PubSub } from '../../pubsub/types.ts'
import type { Session } from '../../session/session.ts'
import type { FieldList, FieldMap } from '../bodies/urlencoded.ts'
import type { CookieOptions } from '../headers/cookies.ts'

/**
 * Per-request state that plugins share along the chain. Declare your own fields:
 *
 * ```ts
 * declare module 'kilonova' { interface RequestState { tenant?: string } }
 * ```
 */
export interface RequestState {
  /** Set by `correlationId()`. */
  correlationId?: string
  /** Set by `secureHeaders()` when its policy asks for a nonce. Templates have it as `csp_nonce`. */
  cspNonce?: string
}

/** The controller and action that a function belongs to. Both are `undefined` for an inline action. */
export interface ActionName {
  readonly controller: string | undefined
  readonly action: string | undefined
}

export interface MatchedRoute extends ActionName {
  /** The pattern with its prefix, such as `/posts/:id`. */
  readonly path: string
  /** @internal Made by `r.files`. */
  readonly servesFiles?: true
}

/** A file from a multipart form. It is deleted when the request ends: move or copy it to keep it. */
export interface UploadedFile {
  /** The name of the form's field. */
  readonly field: string
  /** The client's name for it, without any folder. Never use it as a path. */
  readonly name: string
  /** The media type, judged by the content. */
  readonly type: string
  readonly size: number
  /** The temporary file. */
  readonly path: string
}

/** How a request ended. */
export interface Outcome {
  /** The status of the answer, whether or not the client stayed to read it. */
  readonly status: number
  /** Bytes of body handed to the connection. */
  readonly bytes: number
  /** The connection closed before the whole answer was written. */
  readonly aborted: boolean
  /** What was thrown, if the answer reports a failure. */
  readonly error: unknown
}

/** A request. `Params` comes from the route's path and `Auth` from its group's security function. */
export interface Req<Params = Record<never, never>, Auth = unknown, Body = unknown, Query = FieldMap> {
  readonly method: string
  /** The path as sent, still percent-encoded. To decide anything by path, use {@link Req.segments}. */
  readonly path: string
  /** The path as the router saw it: split, then decoded. */
  readonly segments: readonly string[]
  /** The query string with its `?`, or `''`. */
  readonly search: string
  readonly params: Params
  /** A repeated key gives an array, and so does `tags` when `tags[]` was sent. */
  readonly query: Query
  readonly queryList: FieldList
  readonly headers: IncomingHttpHeaders
  readonly cookies: Readonly<Record<string, string | undefined>>
  /** The values of the cookies that were set with `signed`. One that was altered or has expired is absent. */
  readonly signedCookies: Readonly<Record<string, string | undefined>>
  /** Set by `parseBody()`; `undefined` when there is none. */
  body: Body
  /** The body's bytes as they arrived, for checking a signature. Set by `parseBody()`. */
  rawBody: Buffer | undefined
  /** A form's fields in the order they were sent. Set by `parseBody()`. */
  formList: FieldList | undefined
  /** Set by `parseBody()`. */
  files: readonly UploadedFile[]
  /** The client's address. With `secure` and `host`, it follows the app's `trustProxy`. */
  readonly ip: string
  readonly secure: boolean
  /** The host and port that the client named. Clients can name anything. */
  readonly host: string
  /** @internal The connection comes from a proxy in `trustProxy`. */
  readonly viaProxy: boolean
  /** @internal With `methodOverride`, the method that this form was routed by. */
  readonly methodField: string | undefined
  /** @internal A security function turned the request away. */
  readonly wasDenied: boolean
  /** What the security function passed to `allow`. */
  readonly auth: Auth
  /** `undefined` when no route matched. */
  readonly route: MatchedRoute | undefined
  readonly state: RequestState
  /** Variables for every template that this request renders. A function is called only if a template uses it. */
  readonly locals: Record<string, unknown>
  /** The app's pub/sub. */
  readonly pubsub: PubSub
  readonly log: Logger
  /** Aborts when the client leaves before the answer is complete. */
  readonly signal: AbortSignal
  /** The app has begun to stop. */
  readonly stopping: boolean
  readonly raw: IncomingMessage | Http2ServerRequest
  /** Whether the client prefers an HTML page to JSON, going by `Accept`. Reading it adds `Vary: Accept`. */
  readonly wantsHtml: boolean
  /** Loads the visitor's session. A request that never calls this costs the store nothing, and gets no cookie. */
  session(): Promise<Session>
  /**
   * Sets a cookie on this request's response, whichever reply that turns out to be. It is HttpOnly, SameSite=Lax and
   * Secure unless `options` says otherwise.
   *
   * ```ts
   * req.setCookie('theme', 'dark', { maxAgeSeconds: 365 * 86_400 })
   * ```
   */
  setCookie(name: string, value: string, options?: CookieOptions): void
  /** Removes a cookie from the browser. Give the `path` and `domain` that it was set with. */
  clearCookie(name: string, options?: CookieOptions): void
  /** Adds fields to every later line of {@link Req.log}. */
  addLogFields(fields: Record<string, unknown>): void
  /** Calls `listener` once the action has ended and the answer is fully written or abandoned. */
  onFinish(listener: (outcome: Outcome) => unknown): void
}
