import { isThenable, type MaybePromise } from '../base/async/thenable.ts'
import { refusePromise } from '../base/async/unawaited.ts'
import { codeOf, KilonovaError, kindOf } from '../base/error.ts'
import { Refusal } from '../base/refusal.ts'
import { cleanHeaders, type Headers, mergeHeaders } from '../http/headers/headers.ts'
import { isClosed, type RawResponse, wasAbandoned } from '../http/listening/raw-response.ts'
import type { StatusReply } from '../http/replies/basic.ts'
import { checkStatus, isGenuine, type Reply, type Res } from '../http/replies/reply.ts'
import { adopt, write } from '../http/replies/write.ts'
import type { IncomingRequest } from '../http/request/incoming-request.ts'
import type { Outcome } from '../http/request/req.ts'
import { INLINE, type Origin, originOf } from '../router/controller.ts'
import type { Failure } from '../router/group.ts'
import { skipRest } from '../router/plugin.ts'
import { isSecurityAnswer } from '../router/security.ts'
import type { Sessions } from '../session/sessions.ts'
import { adviceFor } from './advice.ts'
import { commitSession } from './commit-session.ts'
import { type ErrorOptions, errorPage } from './error-page.ts'
import { finalize } from './finalize.ts'
import { type HandlerRegistry, typeNamedBy } from './handlers.ts'
import { replaceResponse } from './replace.ts'
import type { Plan, RouteTable } from './route-table.ts'

/** What every exchange of one app shares. */
export interface Pipeline {
  readonly routes: RouteTable
  readonly handlers: HandlerRegistry
  readonly sessions: Sessions
  readonly errors: Required<ErrorOptions>
  /** Exchanges that have not yet handed their answer to the connection. */
  active: number
  /** The app is stopping, so answers ask clients to take their next request elsewhere. */
  draining: boolean
}

/** No honest request renders this many replies; handlers that feed each other would never stop. */
const MAX_RENDERS = 16

/**
 * One request's way through: preRequest → security → action → reply handler → postRequest → write.
 * Each step calls the next directly and waits only on a real promise, so a synchronous request allocates none.
 */
export class Exchange {
  bytes = 0

  readonly #pipeline: Pipeline
  readonly #req: IncomingRequest
  readonly #response: RawResponse
  readonly #plan: Plan
  /** The response so far, and the headers that came with its reply. */
  #res: Res | undefined
  #ownHeaders: Readonly<Headers> | undefined
  /** The bodiless status that a status action is now answering for. */
  #explaining: Pick<StatusReply, 'status' | 'headers'> | undefined
  /** The cookies of replies that their handlers turned into others. */
  #inherited: Headers | undefined
  /** Codes whose status action has had its one turn, so that a crash inside one cannot loop. */
  #explained: number[] | undefined
  #nextPostHook = 0
  #renders = 0
  #status = 0
  #error: unknown

  constructor(pipeline: Pipeline, req: IncomingRequest, response: RawResponse) {
    this.#pipeline = pipeline
    this.#req = req
    this.#response = response
    this.#plan = pipeline.routes.match(req)
  }

  run(): void {
    this.#pipeline.active++
    try {
      this.#preRequest(0)
    } catch (error) {
      this.#fail(error)
    }
  }

  #after<T>(value: MaybePromise<T>, next: (value: T) => void): void {
    if (!isThenable(value)) return next(value)
    value.then(
      (settled) => {
        try {
          next(settled)
        } catch (error) {
          this.#fail(error)
        }
      },
      (error) => this.#fail(error),
    )
  }

  #preRequest(from: number): void {
    const hooks = this.#plan.chain.pre
    for (let index = from, hook = hooks[index]; hook; hook = hooks[++index]) {
      const result = hook.run(this.#req)
      if (result === undefined) continue
      const { name } = hook
      this.#after(result, (value) => {
        if (value === undefined) this.#preRequest(index + 1)
        else if (value === skipRest) this.#secure(0)
        else this.#answer(value, INLINE, `The plugin "${name}"`)
      })
      return
    }
    this.#secure(0)
  }

  #secure(index: number): void {
    const check = this.#plan.security[index]
    if (!check) return this.#act()
    this.#after(check(this.#req), (answer) => {
      if (!isSecurityAnswer(answer)) {
        const err = new KilonovaError(
          'KN_SECURITY_ANSWER',
          `The security function ${check.name || '(anonymous)'} returned ${kindOf(answer)}, so the request was denied. Return true, false, allow(), deny() or redirect().`,
        )
        this.#req.log.error({ err }, err.message)
        this.#explain(401)
      } else if (answer === true) this.#secure(index + 1)
      else if (answer !== false && answer.type === 'allow') {
        // A promise of nobody would pass for somebody.
        if (this.#req.checksPromises) refusePromise(answer.auth, 'allow()')
        this.#req.auth = answer.auth
        this.#secure(index + 1)
      } else {
        this.#req.wasDenied = true
        if (answer === false) this.#explain(401)
        else this.#answer(answer.type === 'deny' ? answer.reply : answer, INLINE)
      }
    })
  }

  #act(): void {
    const { action, origin } = this.#plan
    const result = action(this.#req)
    if (isThenable(result)) this.#after(result, (value) => this.#answer(value, origin))
    else this.#answer(result, origin)
  }

  /** Takes whatever an action, a hook or a handler returned. */
  #answer(value: unknown, origin: Origin, author?: string): void {
    if (isBodiless(value)) {
      if (value.status >= 400 || this.#statusAction(value.status)) return this.#explain(value.status, value)
    }
    const handler = this.#pipeline.handlers.for(value)
    if (!handler) {
      if (!origin.fallback) throw unknownReply(value, origin, author)
      const once = { ...origin, fallback: undefined }
      return this.#after(origin.fallback(this.#req, value), (reply) => this.#answer(reply, once, 'The fallback'))
    }
    if (++this.#renders > MAX_RENDERS)
      throw new KilonovaError('KN_BAD_REPLY', 'Reply handlers keep returning replies to each other.')
    let reply = value as Reply // It has a handler, so it is one.
    // A file that explains a 404 must know that, or it would answer conditional and range requests as itself.
    if (this.#explaining && reply.type === 'file') reply = { ...reply, status: reply.status ?? this.#explaining.status }
    const isUsers = this.#pipeline.handlers.isUsers(handler)
    const made = handler(reply, this.#req, origin)
    if (isThenable(made)) this.#after(made, (result) => this.#rendered(result, reply, origin, isUsers))
    else this.#rendered(made, reply, origin, isUsers)
  }

  #rendered(made: Res | Reply, reply: Reply, origin: Origin, isUsers: boolean): void {
    if (typeof made !== 'object' || made === null) {
      throw new KilonovaError(
        'KN_BAD_REPLY',
        `The handler for "${reply.type}" returned ${kindOf(made)}. Return { status, headers, body }.`,
      )
    }
    if ('type' in made) {
      // The reply that stands in for this one, such as the 404 for a missing file, knows nothing of its cookies.
      const cookies = cookiesOf(reply.headers)
      if (cookies) this.#inherited = mergeHeaders(this.#inherited ?? {}, cookies)
      return this.#answer(made, origin, `The handler for "${reply.type}"`)
    }
    // A user's handler may return the same object twice, or names in any case; hooks get a clean one of their own.
    adopt(this.#req, made.body)
    const res = !isUsers
      ? made
      : { status: checkStatus(made.status ?? 200), headers: cleanHeaders(made.headers ?? {}), body: made.body }
    if (this.#explaining && reply.status === undefined) res.status = this.#explaining.status
    this.#respond(res, reply.headers)
  }

  #statusAction(code: number) {
    return this.#explained?.includes(code) ? undefined : this.#pipeline.routes.statusAction(code, this.#req)
  }

  /** Answers a status that has no body yet, by its action or else by the default page. */
  #explain(status: number, reply?: Partial<StatusReply>, error = reply?.error): void {
    const failure: Failure = { status, message: reply?.message, error }
    const earlier = this.#explaining
    // Headers such as Allow belong to their status, while a cookie is meant for the client whatever the answer.
    const kept = earlier?.status === status ? earlier.headers : cookiesOf(earlier?.headers)
    this.#explaining = { status, headers: mergeHeaders(mergeHeaders({}, kept), reply?.headers) }
    const action = this.#statusAction(status)
    if (!action) return this.#respond(errorPage(this.#req, failure, this.#pipeline.errors), undefined)
    this.#explained = [...(this.#explained ?? []), status]
    this.#after(action(this.#req, failure), (value) =>
      this.#answer(value, originOf(action), `The action for status ${status}`),
    )
  }

  #respond(res: Res, ownHeaders: Readonly<Headers> | undefined): void {
    if (this.#explaining) res.headers = mergeHeaders(mergeHeaders({}, this.#explaining.headers), res.headers)
    if (this.#inherited) res.headers = mergeHeaders(this.#inherited, res.headers)
    this.#inherited = undefined
    if (this.#res) replaceResponse(this.#res, this.#ownHeaders, res)
    this.#explaining = undefined
    this.#res = res
    this.#ownHeaders = ownHeaders
    this.#postRequest(res)
  }

  /** Each hook runs once: when one replaces the response or throws, the new response goes on to the hooks after it. */
  #postRequest(res: Res): void {
    const hooks = this.#plan.chain.post
    for (let hook = hooks[this.#nextPostHook]; hook; hook = hooks[this.#nextPostHook]) {
      this.#nextPostHook++
      const result = hook.run(this.#req, res)
      adopt(this.#req, res.body)
      if (result === undefined) continue
      const { name } = hook
      this.#after(result, (value) => {
        adopt(this.#req, res.body)
        if (value === skipRest) this.#nextPostHook = hooks.length
        if (value === undefined || value === skipRest) this.#postRequest(res)
        else this.#answer(value, INLINE, `The plugin "${name}"`)
      })
      return
    }
    if (this.#req.usesSession)
      this.#after(commitSession(this.#req, res, this.#pipeline.sessions), () => this.#write(res))
    else this.#write(res)
  }

  #write(res: Res): void {
    if (this.#pipeline.draining && this.#req.raw.httpVersionMajor === 1) res.headers.connection = 'close'
    finalize(this.#req, res)
    write(this.#req, res, this.#response, this)
    this.#end(res.status)
  }

  #end(status: number): void {
    this.#status = status
    this.#req.answeredBy = this
    if (this.#req.finishListeners) this.awaitFinish()
    this.#pipeline.active--
  }

  /** Counts as active until the response has closed and its `onFinish` listeners have run. */
  awaitFinish(): void {
    this.#pipeline.active++
    this.#req.whenClosed(() => this.#req.finish(this.outcome(), () => this.#pipeline.active--))
  }

  outcome(): Outcome {
    return { status: this.#status, bytes: this.bytes, aborted: wasAbandoned(this.#response), error: this.#error }
  }

  #fail(error: unknown): void {
    try {
      if (this.#response.headersSent || ++this.#renders > 2 * MAX_RENDERS) {
        this.#response.destroy()
        this.#end(500)
      } else if (error instanceof Refusal)
        this.#explain(error.status, { message: error.reason, headers: error.headers })
      else if (isClosed(this.#response) && isAbort(error))
        this.#respond({ status: 499, headers: {}, body: undefined }, undefined)
      else {
        this.#error ??= error
        const hint = this.#pipeline.errors.stackTraces ? adviceFor(error) : undefined
        this.#req.log.error(
          { err: error, ...(hint && { hint }) },
          error instanceof KilonovaError ? error.message : 'The request failed',
        )
        this.#explain(codeOf(error) === 'KN_UNAVAILABLE' ? 503 : 500, undefined, error)
      }
    } catch (next) {
      this.#fail(next)
    }
  }
}

function cookiesOf(headers: Readonly<Headers> | undefined): Headers | undefined {
  const lines = headers?.['set-cookie']
  return lines === undefined ? undefined : { 'set-cookie': lines }
}

function isBodiless(value: unknown): value is StatusReply {
  return isGenuine(value) && value.type === 'status' && 'body' in value && value.body === undefined
}

/** Work that stopped because its client left is no failure of the server's. */
function isAbort(error: unknown): boolean {
  return error instanceof Error && (error.name === 'AbortError' || codeOf(error) === 'KN_ABORTED')
}

function unknownReply(value: unknown, { controller, action }: Origin, author: string | undefined): KilonovaError {
  const who = author ?? (controller ? `The action ${controller}.${action}` : 'The action')
  if (value instanceof Response)
    return new KilonovaError(
      'KN_BAD_REPLY',
      `${who} returned a Response. Relay it with stream(it.body, { status: it.status, headers: it.headers }).`,
    )
  const type = typeNamedBy(value)
  const what =
    type === undefined ? kindOf(value) : `an object of type ${JSON.stringify(type.slice(0, 40))} that no handler takes`
  return new KilonovaError(
    'KN_BAD_REPLY',
    `${who} returned ${what}. Return a reply such as json(…), register a handler for it, or give the controller a fallback.`,
  )
}
