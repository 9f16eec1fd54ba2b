import { findHost, type Host, type Search } from './host.ts'

/** How long a host that could not be written to is kept, before a refused write starts another search. */
const READ_ONLY_PAUSE_MS = 1000

/** Holds the host in use, and finds another when that one fails or stops taking writes. */
export class Failover {
  /** `undefined` until one is found, and while it is in doubt. */
  current: Host | undefined
  readonly #search: Search
  readonly #closing = new AbortController()
  readonly #open = new Set<Host>()
  #last: Host | undefined
  #foundAt = 0
  #finding: Promise<Host> | undefined

  constructor(search: Search) {
    this.#search = { ...search, signal: this.#closing.signal }
  }

  /** Waits for a search, which callers share. The signal ends only this caller's wait. */
  find(signal?: AbortSignal, renew = false): Promise<Host> {
    this.#finding ??= findHost(this.#search)
      .then((found) => this.#adopt(found, renew))
      .finally(() => {
        this.#finding = undefined
      })
    const finding = this.#finding
    if (!signal) return finding
    return new Promise((resolve, reject) => {
      const abort = () => reject(signal.reason)
      signal.addEventListener('abort', abort)
      finding.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort))
    })
  }

  /** After a broken connection. A lone host's pool recovers by itself. */
  doubt(host: Host): void {
    if (host.hasOthers && this.current === host) this.current = undefined
  }

  /** After a write was refused as read-only. Even a lone host is connected to anew, since its name may have moved. */
  async findWritable(host: Host): Promise<Host | undefined> {
    const isDue = this.#last === host && (host.writable || Date.now() - this.#foundAt > READ_ONLY_PAUSE_MS)
    const next = isDue ? await this.find(undefined, true).catch(() => undefined) : this.#last
    return next?.writable && next.address !== host.address ? next : undefined
  }

  async close(timeoutMs: number): Promise<void> {
    const timer = setTimeout(() => this.#closing.abort(), timeoutMs)
    await this.#finding?.catch(() => {})
    clearTimeout(timer)
    await Promise.all([...this.#open].map((host) => host.end(timeoutMs)))
  }

  #adopt(found: Host, renew: boolean): Host {
    const last = this.#last
    const isSame = !renew && last?.address === found.address && last.writable === found.writable
    const [kept, spare] = isSame ? [last, found] : [found, last]
    this.#open.add(kept)
    // Its transactions may finish. But a host that was left for another may never answer again.
    void spare
      ?.end(spare.address === kept.address ? undefined : this.#search.waitMs)
      .then(() => this.#open.delete(spare))
    this.#foundAt = Date.now()
    this.#last = kept
    this.current = kept
    return kept
  }
}
