import { setImmediate as nextTurn } from 'node:timers/promises'

/** Runs a step when woken, and never two at once. All wakes that come before or during a run share the next. */
export class Pump {
  readonly #step: () => Promise<unknown>
  readonly #failed: (error: unknown) => void
  #isDue = false
  #running: Promise<void> | undefined

  constructor(step: () => Promise<unknown>, failed: (error: unknown) => void) {
    this.#step = step
    this.#failed = failed
  }

  /** Resolves when no run is under way or due. */
  get idle(): Promise<void> | undefined {
    return this.#running
  }

  wake(): void {
    this.#isDue = true
    this.#running ??= this.#run()
  }

  async #run(): Promise<void> {
    while (this.#isDue) {
      await nextTurn()
      this.#isDue = false
      await this.#step().catch(this.#failed)
    }
    this.#running = undefined
  }
}
