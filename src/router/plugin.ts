import type { MaybePromise } from '../base/async/thenable.ts'
import type { Environment } from '../base/environment.ts'
import type { Logger } from '../base/logger.ts'
import type { RateLimitStore } from '../contracts/rate-limit-store.ts'
import type { Reply, Res } from '../http/replies/reply.ts'
import type { Req } from '../http/request/req.ts'

/** Returned from a hook, skips the remaining plugins of that phase. Security and the action still run. */
export const skipRest: unique symbol = Symbol('skipRest')

/** Nothing goes on; a reply answers now. */
export type HookResult = MaybePromise<void | undefined | Reply | typeof skipRest>

/** What a plugin may know of the app that it starts in. */
export interface PluginContext {
  readonly environment: Environment
  readonly log: Logger
  /** The counters of the app's back end, which every process shares. */
  readonly rateLimits?: RateLimitStore | undefined
  /** @internal The port on which the app itself serves HTTPS, once it does. */
  readonly tlsPort?: () => number | undefined
}

/** Code that runs around every request of a group or an app. `State` is what `init` returns, once per app. */
export interface Plugin<State = unknown> {
  readonly name: string
  /** Describes the plugin and its settings to people and tools. It must hold no secret. */
  readonly info?: Readonly<Record<string, unknown>>
  /** Plugins that must come earlier when they share a chain, each with the reason: `{ parseBody: 'reads form fields' }`. */
  readonly after?: Readonly<Record<string, string>>
  /** Two of this name in one chain fail at boot. For a plugin whose second would be ignored. */
  readonly single?: boolean
  init?(context: PluginContext): MaybePromise<State>
  /** Runs before security, in list order. */
  preRequest?(req: Req, state: State): HookResult
  /** Runs on every response, in list order, even when an earlier plugin answered and `preRequest` did not run. */
  postRequest?(req: Req, res: Res, state: State): HookResult
  stop?(state: State): unknown
}
