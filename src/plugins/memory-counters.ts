import type { RateLimitStore } from '../index.ts'

/**
 * Counters in this process. When they are full, the tenth with the lowest counts goes, so that a flood of new keys
 * does not set free one that is being limited.
 */
export class MemoryCounters implements RateLimitStore {
  readonly #max: number
  readonly #windows = new Map<string, { count: number; endsAt: number }>()

  constructor(max: number) {
    this.#max = max
  }

  get size(): number {
    return this.#windows.size
  }

  hit(key: string, windowMs: number): { count: number; resetMs: number } {
    const now = Date.now()
    let window = this.#windows.get(key)
    if (!window && this.#windows.size >= this.#max) this.#makeRoom(now)
    if (!window || window.endsAt <= now) {
      window = { count: 0, endsAt: now + windowMs }
      this.#windows.set(key, window)
    }
    return { count: ++window.count, resetMs: window.endsAt - now }
  }

  /** The count so far, without adding to it. */
  peek(key: string): number {
    const window = this.#windows.get(key)
    return window && window.endsAt > Date.now() ? window.count : 0
  }

  #makeRoom(now: number): void {
    for (const [key, { endsAt }] of this.#windows) if (endsAt <= now) this.#windows.delete(key)
    const excess = this.#windows.size - Math.floor(this.#max * 0.9)
    if (excess <= 0) return
    for (const [key] of [...this.#windows].sort(([, a], [, b]) => a.count - b.count).slice(0, excess))
      this.#windows.delete(key)
  }
}
