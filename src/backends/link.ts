import { codeOf, KilonovaError, messageOf } from '../base/error.ts'
import type { Logger } from '../base/logger.ts'
import { type Secret, scrubUrl } from '../base/secrets/secret.ts'

export interface Dialer<Client> {
  /** `onBroken` is for a break that no call reports. `onClose` takes the way to drop the client, as soon as there is one. */
  open(onBroken: () => void, onClose: (drop: () => unknown) => void): Promise<Client>
  /** Given for a connection that only listens, where silence is otherwise normal. */
  ping?(client: Client): Promise<unknown>
}

interface LinkSettings {
  readonly url: Secret
  readonly timeoutMs: number
  /** What errors call the other end. Default `The back end`. */
  readonly subject?: string
}

interface Line<Client> {
  readonly client: Promise<Client>
  readonly watchers: Set<() => void>
  answers: number
  drop?: () => unknown
  heartbeat?: NodeJS.Timeout
}

/** How long a failure to connect stands, so that a burst of requests does not become a burst of connections. */
const RETRY_MS = 200
/** PgBouncer gives all its refusals one code, so its words tell them apart. */
const WRONG_SETTINGS =
  /SQLSTATE (28|3D)|authentication failed|no such (user|database)|WRONGPASS|NOAUTH|DB index is out of range/

/** A client that is opened on first use, and thrown away for a new one when it breaks or falls silent. */
export class Link<Client> {
  readonly #settings: LinkSettings
  readonly #dialer: Dialer<Client>
  #line: Line<Client> | undefined
  #closed = false

  constructor(settings: LinkSettings, dialer: Dialer<Client>) {
    this.#settings = settings
    this.#dialer = dialer
  }

  /** Fails with `KN_UNAVAILABLE` within the time limit. `watchers` are called when this client is thrown away. */
  use<T>(call: (client: Client, watchers: Set<() => void>) => Promise<T>): Promise<T> {
    if (this.#closed) return Promise.reject(new KilonovaError('KN_CLOSED', 'This back end is closed.'))
    const { url, timeoutMs, subject = 'The back end' } = this.#settings
    const line = this.#line ?? this.#dial()
    const { answers } = line
    return new Promise((resolve, reject) => {
      const unavailable = (reason: string) =>
        reject(new KilonovaError('KN_UNAVAILABLE', `${subject} did not answer: ${scrubUrl(reason, url)}`))
      const timer = setTimeout(() => {
        // If other calls got answers meanwhile it is busy, not dead.
        if (line.answers === answers) void this.#discard(line)
        unavailable(`nothing came within ${timeoutMs} ms (timeoutMs).`)
      }, timeoutMs)
      line.client
        .then((client) => call(client, line.watchers))
        .then(
          (value) => {
            line.answers++
            resolve(value)
          },
          (error) =>
            error instanceof KilonovaError && error.code !== 'KN_TIMEOUT'
              ? reject(error)
              : unavailable(messageOf(error)),
        )
        .finally(() => clearTimeout(timer))
    })
  }

  /** At boot: a server that is down is a warning, but one that refuses our settings will never recover. */
  async check(log: Logger): Promise<void> {
    await this.use(async () => {}).catch((err) => {
      if (codeOf(err) !== 'KN_UNAVAILABLE') throw err
      if (WRONG_SETTINGS.test(err.message))
        throw new KilonovaError('KN_BAD_OPTION', `The back end refuses its URL. ${err.message}`)
      log.warn({ err }, 'The back end is down')
    })
  }

  async close(): Promise<void> {
    this.#closed = true
    if (this.#line) await this.#discard(this.#line)
  }

  #dial(): Line<Client> {
    const onClose = (drop: () => unknown) => {
      line.drop = drop
      if (this.#line !== line) void this.#discard(line)
    }
    const client = Promise.resolve().then(() =>
      this.#dialer.open(
        () =>
          void client.then(
            () => this.#discard(line),
            () => {},
          ),
        onClose,
      ),
    )
    const line: Line<Client> = { client, watchers: new Set(), answers: 0 }
    this.#line = line
    client.catch(() => setTimeout(() => this.#discard(line), RETRY_MS).unref())
    const { ping } = this.#dialer
    if (ping)
      line.heartbeat = setInterval(
        () => this.use(ping).catch(() => this.#discard(line)),
        2 * this.#settings.timeoutMs,
      ).unref()
    return line
  }

  async #discard(line: Line<Client>): Promise<void> {
    if (this.#line === line) this.#line = undefined
    clearInterval(line.heartbeat)
    for (const watcher of [...line.watchers]) watcher()
    line.watchers.clear()
    try {
      await line.drop?.()
    } catch {
      // It was already closed.
    }
  }
}
