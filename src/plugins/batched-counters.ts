import type { RateLimitStore } from '../index.ts'

/** A limit of at least this is counted in batches. */
export const GENEROUS = 1000
const BATCH = 10

interface Tally {
  /** What the store last said. */
  told: number
  /** Hits that the store has yet to hear of. */
  held: number
  endsAt: number
  /** Calls that the store has yet to answer. */
  asked: number
}

/**
 * Tells a shared store of a key's first hit and then of every tenth. The others are judged by the store's last answer and
 * what this process has seen since. So each process may let through up to ten requests too many, and refuses none too early.
 */
export class BatchedCounters implements RateLimitStore {
  readonly #add: NonNullable<RateLimitStore['add']>
  readonly #maxKeys: number
  readonly #tallies = new Map<string, Tally>()

  constructor(add: NonNullable<RateLimitStore['add']>, maxKeys: number) {
    this.#add = add
    this.#maxKeys = maxKeys
  }

  hit(key: string, windowMs: number): ReturnType<RateLimitStore['hit']> {
    const now = Date.now()
    const tally = this.#tallies.get(key) ?? this.#open(key)
    const isCurrent = tally.endsAt > now
    // Until the store has answered, further hits go to it too. Otherwise a burst would be judged by an old count.
    if (isCurrent && tally.asked === 0 && tally.held < BATCH - 1)
      return { count: tally.told + ++tally.held, resetMs: tally.endsAt - now }
    const hits = isCurrent ? tally.held + 1 : 1
    if (tally.asked++ === 0) Object.assign(tally, { told: 0, held: 0, endsAt: Number.POSITIVE_INFINITY })
    return this.#add(key, windowMs, hits).then(
      (counted) => {
        tally.asked--
        tally.told = Math.max(tally.told, counted.count)
        tally.endsAt = Math.min(tally.endsAt, now + counted.resetMs)
        return counted
      },
      (error) => {
        tally.asked--
        tally.endsAt = 0
        throw error
      },
    )
  }

  #open(key: string): Tally {
    // A key that is forgotten loses at most a batch.
    if (this.#tallies.size >= this.#maxKeys) this.#tallies.clear()
    const tally = { told: 0, held: 0, endsAt: 0, asked: 0 }
    this.#tallies.set(key, tally)
    return tally
  }
}
