import type { Environment } from '../base/environment.ts'
import type { Logger } from '../base/logger.ts'
import type { JobObserver } from './job-observer.ts'

/** What a service may know of its app. */
export interface ServiceContext {
  readonly environment: Environment
  readonly log: Logger
  /** The app's `url`, with no slash at its end. */
  readonly url: string | undefined
  /** @internal The app's option of this name. */
  readonly views: unknown
  /** @internal Serves a path and all below it, to anyone and with none of the app's plugins. */
  readonly serve: (prefix: string, action: (req: never) => unknown) => void
  /** @internal */
  readonly jobObserver?: JobObserver | undefined
}

/** The method by which a service learns of its app as that is made, for what it does without being started. */
export const joinApp: unique symbol = Symbol('joinApp')

/** Work that runs beside an app's requests, for as long as the app does. */
export interface Service {
  /** Resolves once it is running. If it throws, the app does not start. */
  start(context: ServiceContext): unknown
  stop(): unknown
  /** @internal */
  [joinApp]?(context: ServiceContext): void
}
