import type { Logger } from '../base/logger.ts'
import type { JobObserver } from '../contracts/job-observer.ts'
import type { RepoLink } from '../contracts/repo-link.ts'
import type { IncomingRequest } from '../http/request/incoming-request.ts'
import type { Outcome } from '../http/request/req.ts'

/** A request that has been matched and is about to run. */
export interface Observed {
  run(): void
  /** How things stand. Its status is 0 until there is an answer. */
  outcome(): Outcome
}

export interface Observer {
  /** Wraps every request. It must call `exchange.run()`. */
  observe(req: IncomingRequest, exchange: Observed): void
  readonly jobs: JobObserver
  /** Sends what is still waiting, and stops. */
  stop(): Promise<void>
}

export interface ObservedApp {
  readonly name: string
  readonly log: Logger
  readonly repo: RepoLink | undefined
  openSockets(): number
}

export const startObserving: unique symbol = Symbol('startObserving')

/** What `openTelemetry()` from `kilonova/otel` makes. */
export interface Telemetry {
  readonly kind: 'telemetry'
  /** @internal */
  [startObserving](app: ObservedApp): Promise<Observer | undefined>
}
