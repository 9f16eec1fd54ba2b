import type { Logger } from '../base/logger.ts'
import type { RateLimitStore } from '../contracts/rate-limit-store.ts'
import type { PubSubTransport } from '../pubsub/types.ts'
import type { SessionStore } from '../session/store.ts'

/** What processes share. While it is down, its calls fail quickly with `KN_UNAVAILABLE`; it recovers by itself. */
export interface Backend {
  readonly name: string
  readonly sessions: SessionStore
  readonly rateLimits: RateLimitStore
  readonly transport: PubSubTransport
  /** Called at boot. It rejects only for a mistake in the settings, not for a server that is down. */
  start(log: Logger): Promise<void>
  close(): Promise<void>
}
