import { waitedTooLong } from './driver.ts'

/** Gives one connection to one user at a time, in the order they asked. */
export class Mutex {
  readonly #waitMs: number | undefined
  readonly #waiting = new Set<(error?: unknown) => void>()
  #held = false

  /** With no `waitMs`, waits however long it takes. */
  constructor(waitMs: number | undefined) {
    this.#waitMs = waitMs
  }

  acquire(signal?: AbortSignal): Promise<void> {
    if (signal?.aborted) return Promise.reject(signal.reason)
    if (!this.#held) {
      this.#held = true
      return Promise.resolve()
    }
    return new Promise((resolve, reject) => {
      const leave = (error?: unknown) => {
        this.#waiting.delete(leave)
        clearTimeout(timer)
        signal?.removeEventListener('abort', abort)
        if (error) reject(error)
        else resolve()
      }

      const abort = () => leave(signal?.reason)
      const waitMs = this.#waitMs
      const timer = waitMs === undefined ? undefined : setTimeout(() => leave(waitedTooLong(waitMs)), waitMs)
      signal?.addEventListener('abort', abort)
      this.#waiting.add(leave)
    })
  }

  release(): void {
    const [next] = this.#waiting
    if (next) next()
    else this.#held = false
  }

  /** Fails everyone who is waiting now. */
  dismiss(error: Error): void {
    for (const leave of [...this.#waiting]) leave(error)
  }

  async hold<T>(work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    await this.acquire(signal)
    try {
      return await work()
    } finally {
      this.release()
    }
  }
}
