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
    const tally = this.#tallies.get(key)
    const held = tally && tally.endsAt > now ? tally.held : undefined
    if (tally && held !== undefined && held < BATCH - 1)
      return { count: tally.told + ++tally.held, resetMs: tally.endsAt - now }
    // Until the store has answered, further hits go to it too. Otherwise a burst would be judged by an old count.
    this.#tallies.delete(key)
    return this.#add(key, windowMs, (held ?? 0) + 1).then((counted) => {
      const known = this.#tallies.get(key)
      if (known) known.told = Math.max(known.told, counted.count)
      else this.#remember(key, { told: counted.count, held: 0, endsAt: now + counted.resetMs })
      return counted
    })
  }

  #remember(key: string, tally: Tally): void {
    // A key that is forgotten loses at most a batch.
    if (this.#tallies.size >= this.#maxKeys) this.#tallies.clear()
    this.#tallies.set(key, tally)
  }
}
