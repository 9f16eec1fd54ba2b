import type { MaybePromise } from '../base/async/thenable.ts'

/** Counts requests in fixed windows. */
export interface RateLimitStore {
  /** Adds one, atomically. The first hit on a key opens a window of `windowMs`; `resetMs` is what is left of it. */
  hit(key: string, windowMs: number): MaybePromise<{ readonly count: number; readonly resetMs: number }>
  /** @internal As `hit`, for several at once. */
  add?(key: string, windowMs: number, hits: number): Promise<{ readonly count: number; readonly resetMs: number }>
}
