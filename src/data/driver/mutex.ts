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

  /** Takes it if it is free. */
  tryAcquire(): boolean {
    const wasFree = !this.#held
    this.#held = true
    return wasFree
  }

  acquire(signal?: AbortSignal): Promise<void> {
    if (signal?.aborted) return Promise.reject(signal.reason)
    if (this.tryAcquire()) return Promise.resolve()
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
    if (this.#waiting.size === 0) this.#held = false
    else this.#waiting.values().next().value?.()
  }

  /** Fails everyone who is waiting now. */
  dismiss(error: Error): void {
    for (const leave of [...this.#waiting]) leave(error)
  }

  /** `failed` hears of an error in `work`, before the next user has its turn. */
  hold<T>(work: () => Promise<T>, signal?: AbortSignal, failed?: (error: unknown) => void): Promise<T> {
    if (!signal?.aborted && this.tryAcquire()) return this.#run(work, failed)
    return this.acquire(signal).then(() => this.#run(work, failed))
  }

  #run<T>(work: () => Promise<T>, failed: ((error: unknown) => void) | undefined): Promise<T> {
    try {
      return work().then(
        (value) => {
          this.release()
          return value
        },
        (error) => {
          failed?.(error)
          this.release()
          throw error
        },
      )
    } catch (error) {
      this.release()
      return Promise.reject(error)
    }
  }
}
