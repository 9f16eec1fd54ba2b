// One run of one job: from its claim until it is known how it ended.
import { inspect } from 'node:util'
import { KilonovaError, messageOf } from '../base/error.ts'
import type { Logger } from '../base/logger.ts'
import { DAY_MS } from '../base/time/calendar.ts'
import type { JobObserver } from '../contracts/job-observer.ts'
import { parseArgs, readArgs, writeArgs } from './args.ts'
import type { Definition, JobContext } from './job.ts'
import type { Claim, Setback } from './leases.ts'

/** A failure that says what comes next: whether to try again, and with which arguments. */
export class Verdict extends Error {
  readonly isFinal: boolean
  readonly args: unknown

  constructor(cause: unknown, { isFinal, args }: { isFinal: boolean; args?: unknown }) {
    super(messageOf(cause), { cause })
    this.isFinal = isFinal
    this.args = args
  }
}

/** A result, or an answer such as fetch's, that is not ok. */
function failureIn(value: unknown): { error: unknown } | undefined {
  if (typeof value !== 'object' || value === null || !('ok' in value) || value.ok !== false) return undefined
  if ('error' in value) return value
  return { error: `It gave an answer that is not ok${'status' in value ? `, with the status ${value.status}` : ''}.` }
}

/** Text that jsonb takes, whatever was thrown. */
const storable = (text: string) => text.slice(0, 4000).toWellFormed().replaceAll('\0', '\ufffd')

function describe(error: unknown): NonNullable<Setback['error']> {
  try {
    if (!(error instanceof Error)) return { message: storable(typeof error === 'string' ? error : inspect(error)) }
    const inner: unknown = error instanceof AggregateError ? error.errors[0] : error.cause
    const cause = inner instanceof Error ? ` (${messageOf(inner)})` : ''
    return { message: storable(messageOf(error) + cause), stack: error.stack && storable(error.stack) }
  } catch {
    return { message: 'It threw a value that cannot be shown.' }
  }
}

/** The spread keeps jobs that failed together from all coming back together. */
const usualBackoff = (attempt: number) => Math.min(attempt ** 4 * 1000, DAY_MS) * (1 + Math.random() / 10)

export interface Surroundings {
  readonly log: Logger
  readonly observer: JobObserver | undefined
  /** Called once. With no setback, the job is done. */
  ended(attempt: Attempt, setback: Setback | undefined): void
}

export class Attempt {
  readonly claim: Claim
  /** Whether its function is still waited for. */
  isRunning = true
  readonly #definition: Definition
  readonly #around: Surroundings
  // Most jobs use neither, and both are dear to make.
  #abort: AbortController | undefined
  #log: Logger | undefined
  #logFields: object | undefined
  #timer: NodeJS.Timeout | undefined
  #endSpan: ReturnType<JobObserver['observe']> | undefined
  /** Why it was told to stop, if that is no failure of its own. */
  #interruption: Error | undefined
  #givenUp: Verdict | undefined

  constructor(claim: Claim, definition: Definition, around: Surroundings) {
    this.claim = claim
    this.#definition = definition
    this.#around = around
  }

  get log(): Logger {
    const { name, id, attempt } = this.claim
    this.#log ??= this.#around.log.child({ job: name, jobId: id, attempt, ...this.#logFields })
    return this.#log
  }

  get controller(): AbortController {
    this.#abort ??= new AbortController()
    return this.#abort
  }

  start(): void {
    const { observer } = this.#around
    if (!observer) return void this.#run()
    this.#endSpan = observer.observe(this.claim, (logFields) => {
      this.#logFields = logFields
      void this.#run()
    })
  }

  /** Aborts the signal. However the function then ends, the job is handed back: it may have stopped halfway. */
  interrupt(message: string): void {
    this.#interruption ??= new KilonovaError('KN_ABORTED', message)
    this.controller.abort(this.#interruption)
  }

  /** It holds even if the function catches what this throws. */
  giveUp(reason: string | Error): never {
    this.#givenUp ??= new Verdict(reason, { isFinal: true })
    throw this.#givenUp
  }

  /** Waits for the function no longer. */
  handBack(): void {
    this.#end({ state: 'waiting' }, { error: this.#interruption })
  }

  async #run(): Promise<void> {
    const { name, schema, run, timeoutMs } = this.#definition
    if (timeoutMs !== undefined) this.#timer = setTimeout(() => this.#timeOut(), timeoutMs)
    let failure: { error: unknown } | undefined
    try {
      const args = schema ? await parseArgs(name, schema, this.claim.args) : readArgs(this.claim.args)
      failure = failureIn(await run(args as never, new Context(this)))
    } catch (error) {
      failure = { error }
    }
    // A turn of the microtask queue, so that `start` has returned.
    if (failure || this.#givenUp) await undefined
    if (this.#interruption) this.handBack()
    else if (this.#givenUp) this.#fail(this.#givenUp)
    else if (failure) this.#fail(failure.error)
    else this.#end(undefined, undefined)
  }

  #timeOut(): void {
    const { name, timeoutMs } = this.#definition
    const error = new KilonovaError('KN_TIMEOUT', `"${name}" took longer than ${timeoutMs} ms (timeoutMs).`)
    if (this.#interruption) return this.handBack()
    this.#fail(this.#givenUp ?? error)
    this.controller.abort(error)
  }

  #fail(thrown: unknown): void {
    if (!this.isRunning) return
    const { attempt, attempts } = this.claim
    const verdict = thrown instanceof Verdict ? thrown : undefined
    const err = verdict ? verdict.cause : thrown
    const args = writeArgs(this.#definition, verdict?.args)
    const delayMs = verdict?.isFinal || attempt >= attempts ? undefined : this.#backoff()
    const state = delayMs === undefined ? 'failed' : 'scheduled'
    this.#end({ state, delayMs, error: describe(err), args }, { error: err })
    if (delayMs === undefined) this.log.error({ err }, 'A job failed, and will not be tried again')
    else this.log.warn({ err, delayMs }, 'A job failed, and will be tried again')
  }

  #backoff(): number {
    const { backoffMs = usualBackoff } = this.#definition
    try {
      const ms = typeof backoffMs === 'function' ? backoffMs(this.claim.attempt) : backoffMs
      if (typeof ms === 'number' && ms >= 0) return Math.round(Math.min(ms, 36_500 * DAY_MS))
      throw new KilonovaError('KN_BAD_OPTION', `backoffMs gave ${ms}, where a number of milliseconds is needed.`)
    } catch (err) {
      this.log.error({ err }, "A job's backoffMs failed, so the usual pause is taken")
      return usualBackoff(this.claim.attempt)
    }
  }

  #end(setback: Setback | undefined, failure: { error: unknown } | undefined): void {
    if (!this.isRunning) return
    this.isRunning = false
    clearTimeout(this.#timer)
    this.#endSpan?.(failure)
    this.#around.ended(this, setback)
  }
}

class Context implements JobContext {
  readonly id: number
  readonly attempt: number
  readonly #of: Attempt

  constructor(of: Attempt) {
    this.id = of.claim.id
    this.attempt = of.claim.attempt
    this.#of = of
  }

  get signal(): AbortSignal {
    return this.#of.controller.signal
  }

  get giveUp(): JobContext['giveUp'] {
    return (reason) => this.#of.giveUp(reason)
  }

  get log(): Logger {
    return this.#of.log
  }
}
