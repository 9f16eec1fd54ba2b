// A lease that has run out proves little: the database may have been away, or the row locked. So the time of `leaseMs`
// has two parts. First the stored lease runs out, and then a worker must see it stay so, without losing touch itself.

export const heartbeatMs = (leaseMs: number): number => leaseMs * 0.2
export const storedMs = (leaseMs: number): number => leaseMs * 0.6
export const graceMs = (leaseMs: number): number => leaseMs * 0.4

/** The jobs whose leases one worker has seen run out, and since when. */
export class Suspects {
  readonly #graceMs: number
  #since = new Map<number, number>()

  constructor(leaseMs: number) {
    this.#graceMs = graceMs(leaseMs)
  }

  /** Those that may be taken now. */
  get ripe(): number[] {
    return [...this.#since].flatMap(([id, since]) => (performance.now() - since >= this.#graceMs ? id : []))
  }

  /** Forgets all others. Gives how long until the first is ripe. */
  saw(ids: readonly number[]): number {
    const now = performance.now()
    this.#since = new Map(ids.map((id) => [id, this.#since.get(id) ?? now]))
    return Math.min(...this.#since.values()) + this.#graceMs - now
  }
}
