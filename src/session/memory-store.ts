import type { SessionStore, SessionUpdate, StoredSession } from './store.ts'

/**
 * Sessions in this process. When it is full, those that never came back go first, so that a flood of new visitors
 * logs nobody out; then those that were idle longest.
 */
export class MemorySessionStore implements SessionStore {
  readonly #max: number
  readonly #unused = new Map<string, StoredSession>()
  /** In the order they were last written. */
  readonly #used = new Map<string, StoredSession>()

  constructor(max: number) {
    this.#max = max
  }

  get size(): number {
    return this.#unused.size + this.#used.size
  }

  load(key: string): StoredSession | undefined {
    let session = this.#used.get(key)
    if (!session) {
      session = this.#unused.get(key)
      if (session && this.#unused.delete(key)) this.#used.set(key, session)
    }
    return session && session.expiresAt > Date.now() ? session : undefined
  }

  create(key: string, session: StoredSession): void {
    if (this.size >= this.#max) this.#evict(Math.ceil(this.#max / 100))
    this.#unused.set(key, session)
  }

  update(key: string, { set, remove, expiresAt }: SessionUpdate): void {
    const session = this.delete(key)
    if (!session) return
    const values = { ...session.values, ...set }
    for (const name of remove) delete values[name]
    this.#used.set(key, { values, expiresAt })
  }

  delete(key: string): StoredSession | undefined {
    const session = this.load(key)
    this.#used.delete(key)
    return session
  }

  sweep(): void {
    const now = Date.now()
    for (const sessions of [this.#unused, this.#used]) {
      for (const [key, { expiresAt }] of sessions) if (expiresAt <= now) sessions.delete(key)
    }
  }

  /** Several at a time, because finding a Map's first entry gets slow after many deletions. */
  #evict(count: number): void {
    const target = this.size - count
    for (const sessions of [this.#unused, this.#used]) {
      for (const key of sessions.keys()) {
        if (this.size <= target) return
        sessions.delete(key)
      }
    }
  }
}
