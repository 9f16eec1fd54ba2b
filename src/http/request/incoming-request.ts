import type { EventEmitter } from 'node:events'
import type { IncomingHttpHeaders, IncomingMessage } from 'node:http'
import type { Http2ServerRequest } from 'node:http2'
import { andThen, isThenable, type MaybePromise } from '../../base/async/thenable.ts'
import type { Environment } from '../../base/environment.ts'
import { KilonovaError } from '../../base/error.ts'
import type { Logger } from '../../base/logger.ts'
import { merged } from '../../base/merged.ts'
import type { Keyring } from '../../base/secrets/keyring.ts'
import type { PubSub } from '../../pubsub/types.ts'
import { type Claims, otherIds } from '../../session/cookie.ts'
import { RequestSession, type Session, type SessionContext } from '../../session/session.ts'
import { decoderFor, headerText } from '../bodies/charset.ts'
import { type FieldList, type FieldMap, parseUrlencoded, toFieldMap } from '../bodies/urlencoded.ts'
import { CookieJar, type CookieMap, type CookieOptions, isWithin } from '../headers/cookies.ts'
import { type Headers, weights } from '../headers/headers.ts'
import { isClosed, type RawResponse, wasAbandoned } from '../listening/raw-response.ts'
import { initiatorOf } from './origin.ts'
import { decodePath } from './path.ts'
import { type Client, plainAddress, type ResolveClient } from './proxy.ts'
import type { MatchedRoute, Outcome, Req, RequestState, UploadedFile } from './req.ts'

export type RawRequest = IncomingMessage | Http2ServerRequest

/** What every request of one app shares. */
export interface RequestSettings {
  readonly environment: Environment
  readonly keyring: Keyring
  readonly logger: Logger
  readonly resolveClient: ResolveClient
  readonly maxQueryFields: number
  /** How long a client may leave a streamed response unread. */
  readonly stallMs: number
  readonly sessions: SessionContext
  readonly pubsub: PubSub
  stopping: boolean
}

const NO_PARAMS = Object.freeze({})
const NO_FILES = Object.freeze([])
const ABSOLUTE_FORM = /^https?:\/\/([^/?]*)\/?/i
const decodeQuery = decoderFor('utf-8', 'query string')

/** The pipeline's side of {@link Req}. Whatever a request may not need is worked out on first use. */
export class IncomingRequest implements Req {
  readonly raw: RawRequest
  method: string
  methodField: string | undefined
  readonly path: string
  readonly search: string
  params: object = NO_PARAMS
  auth: unknown
  body: unknown
  rawBody: Buffer | undefined
  formList: FieldList | undefined
  files: readonly UploadedFile[] = NO_FILES
  route: MatchedRoute | undefined
  /** Takes over the connection, in place of writing a response with status 101. */
  switchProtocols: ((headers: Headers) => void) | undefined
  /** The session has been asked for, and is still to be committed. */
  usesSession = false
  /** The answer was chosen by `Accept`. */
  variesByAccept = false
  variesByCookie = false
  /** The response's `Cache-Control` is a file's default, and not the app's choice. */
  cachesByDefault = false
  wasDenied = false
  /** Made when a cookie is first read or set. */
  jar: CookieJar | undefined
  /** Set once the response's headers are final. */
  answeredBy: { awaitFinish(): void } | undefined
  finishListeners: ((outcome: Outcome) => unknown)[] | undefined

  readonly #response: RawResponse
  readonly #settings: RequestSettings
  readonly #peer: string
  readonly #encrypted: boolean
  #authority: string | undefined
  #segments: readonly string[] | null | undefined
  #query: FieldMap | undefined
  #queryList: FieldList | undefined
  #client: Client | undefined
  #state: RequestState | undefined
  #locals: Record<string, unknown> | undefined
  #log: Logger | undefined
  #logFields: Record<string, unknown> | undefined
  #abort: AbortController | undefined
  #sessionLoad: Promise<RequestSession> | undefined
  #session: RequestSession | undefined

  constructor(raw: RawRequest, response: RawResponse, settings: RequestSettings) {
    this.raw = raw
    this.#response = response
    this.#settings = settings
    // Read now: a socket forgets its peer when it closes, and a client must not shed its address by leaving.
    const socket: { remoteAddress?: string; encrypted?: boolean } = raw.socket
    this.#peer = socket.remoteAddress ?? ''
    this.#encrypted = socket.encrypted === true
    this.method = raw.method ?? 'GET'
    // Browsers send an event's id back as UTF-8.
    const eventId = raw.headers['last-event-id']
    if (typeof eventId === 'string') raw.headers['last-event-id'] = headerText(eventId)
    let target = raw.url ?? '/'
    if (target.charCodeAt(0) !== 0x2f) {
      // RFC 9112 3.2.2: a server must accept a whole URL as the target, and then ignore Host.
      this.#authority = ABSOLUTE_FORM.exec(target)?.[1]
      target = target.replace(ABSOLUTE_FORM, '/')
    }
    const mark = target.indexOf('?')
    this.path = mark === -1 ? target : target.slice(0, mark)
    this.search = mark === -1 ? '' : target.slice(mark)
  }

  get headers(): IncomingHttpHeaders {
    return this.raw.headers
  }

  get pubsub(): PubSub {
    return this.#settings.pubsub
  }

  get stopping(): boolean {
    return this.#settings.stopping
  }

  get stallMs(): number {
    return this.#settings.stallMs
  }

  /** Searching a reply for a forgotten `await` takes time, which production does not spend. */
  get checksPromises(): boolean {
    return this.#settings.environment !== 'production'
  }

  get segments(): readonly string[] {
    this.#segments ??= decodePath(this.path) ?? null
    return this.#segments ?? []
  }

  get hasMalformedPath(): boolean {
    return this.segments.length === 0 && this.#segments === null
  }

  get queryList(): FieldList {
    this.#queryList ??= parseUrlencoded(this.search.slice(1), decodeQuery, this.#settings.maxQueryFields)
    return this.#queryList
  }

  get query(): FieldMap {
    this.#query ??= toFieldMap(this.queryList)
    return this.#query
  }

  /** For a route's query schema. */
  set query(validated: FieldMap) {
    this.#query = validated
  }

  get cookies(): CookieMap {
    this.variesByCookie = true
    return this.#openJar().first
  }

  get signedCookies(): CookieMap {
    this.variesByCookie = true
    return this.#openJar().signed
  }

  setCookie(name: string, value: string, options: CookieOptions = {}): void {
    if (this.answeredBy)
      throw new KilonovaError(
        'KN_CLOSED',
        'The response has begun, so no cookie can be set. Set it before returning the reply.',
      )
    this.#openJar().set(name, value, options, this.#settings.environment !== 'development' || this.secure)
    // Only a warning, since a proxy may have changed the host.
    const { domain } = options
    if (domain && !isWithin(this.host, domain))
      this.log.warn(
        { cookie: name, domain },
        "Browsers drop a cookie whose domain is not this request's host, or above it",
      )
  }

  clearCookie(name: string, options: CookieOptions = {}): void {
    this.setCookie(name, '', { ...options, maxAgeSeconds: 0, signed: false })
  }

  get ip(): string {
    return this.#resolveClient().ip
  }

  get secure(): boolean {
    return this.#resolveClient().secure
  }

  get host(): string {
    return this.#resolveClient().host
  }

  get viaProxy(): boolean {
    return this.#resolveClient().viaProxy
  }

  get wantsHtml(): boolean {
    this.variesByAccept = true
    const accepted = weights(this.headers.accept)
    const html = accepted.get('text/html') ?? accepted.get('text/*') ?? 0
    return html > (accepted.get('application/json') ?? 0)
  }

  get state(): RequestState {
    this.#state ??= {}
    return this.#state
  }

  get locals(): Record<string, unknown> {
    this.#locals ??= {}
    return this.#locals
  }

  get log(): Logger {
    // The route's pattern and not the path, which may hold a token.
    this.#log ??= this.#settings.logger.child({ method: this.method, route: this.route?.path, ...this.#logFields })
    return this.#log
  }

  get signal(): AbortSignal {
    if (!this.#abort) {
      const abort = new AbortController()
      this.#abort = abort
      if (isClosed(this.#response)) this.#abortIfUnfinished(abort)
      else this.whenClosed(() => this.#abortIfUnfinished(abort))
    }
    return this.#abort.signal
  }

  session(): Promise<Session> {
    if (this.#session && this.answeredBy) return this.#session.refresh()
    if (this.#sessionLoad && !this.answeredBy) return this.#sessionLoad
    const { sessions } = this.#settings
    const isLate = this.answeredBy !== undefined
    const report = (err: unknown) =>
      this.log.error({ err }, 'The session changed after the response began, and was not saved')
    this.usesSession = true
    const keep = (session: RequestSession) => {
      this.#session = session
      if (isLate) session.commit()?.catch(report)
      return session
    }
    this.#sessionLoad = new Promise((resolve) =>
      resolve(andThen(RequestSession.load(sessions, this.#claims(), report), keep)),
    )
    return this.#sessionLoad
  }

  /** The session to commit, once. One that failed to load has already failed whoever asked for it. */
  takeSession(): MaybePromise<RequestSession | undefined> {
    this.usesSession = false
    return this.#session ?? this.#sessionLoad?.catch(() => undefined)
  }

  addLogFields(fields: Record<string, unknown>): void {
    this.#logFields = this.#logFields ? merged(this.#logFields, fields) : fields
    this.#log = undefined
  }

  onFinish(listener: (outcome: Outcome) => unknown): void {
    if (this.finishListeners) this.finishListeners.push(listener)
    else {
      this.finishListeners = [listener]
      this.answeredBy?.awaitFinish()
    }
  }

  /** Calls `listener` once, when the response has been written or its connection has gone. */
  whenClosed(listener: () => void): void {
    const response = this.#response
    if (isClosed(response)) return void process.nextTick(listener)
    const emitter: EventEmitter = 'stream' in response ? response.stream : response
    emitter.setMaxListeners(0)
    if ('stream' in response || response.socket) return void emitter.once('close', listener)
    // A pipelined response waits for its turn without a socket, and hears nothing if the connection closes first.
    const { socket } = this.raw
    const closed = () => {
      socket.off('close', closed)
      response.off('close', closed)
      listener()
    }
    socket.setMaxListeners(0).once('close', closed)
    response.once('close', closed)
  }

  /** Runs the `onFinish` listeners, and calls `done` when the last has settled. */
  finish(outcome: Outcome, done: () => void): void {
    const report = (err: unknown) => this.log.error({ err }, 'An onFinish listener failed')
    const pending: PromiseLike<unknown>[] = []
    const listeners = this.finishListeners ?? []
    this.finishListeners = undefined
    for (const listener of listeners) {
      try {
        const result = listener(outcome)
        if (isThenable(result)) pending.push(result.then(undefined, report))
      } catch (error) {
        report(error)
      }
    }
    if (pending.length === 0) done()
    else Promise.all(pending).then(done, done)
  }

  #openJar(): CookieJar {
    this.jar ??= new CookieJar(this.headers.cookie ?? '', this.#settings.keyring)
    return this.jar
  }

  #claims(): Claims {
    const { name, sameSite } = this.#settings.sessions.settings.cookie
    const jar = this.#openJar()
    return {
      ids: jar.candidates(name),
      others: otherIds(name, jar.first),
      isBrowser: () => this.headers['user-agent']?.startsWith('Mozilla/') === true,
      mayBeWithheld: () =>
        (sameSite === 'strict' || (sameSite === 'lax' && this.method !== 'GET' && this.method !== 'HEAD')) &&
        initiatorOf(this) === 'other',
    }
  }

  #abortIfUnfinished(abort: AbortController): void {
    if (wasAbandoned(this.#response)) abort.abort()
  }

  #resolveClient(): Client {
    const { headers } = this.raw
    this.#client ??= this.#settings.resolveClient(
      {
        ip: plainAddress(this.#peer),
        secure: this.#encrypted,
        viaProxy: false,
        host: String(this.#authority ?? headers[':authority'] ?? headers.host ?? '').toLowerCase(),
      },
      headers,
    )
    return this.#client
  }
}
