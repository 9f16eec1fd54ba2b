import { KilonovaError, messageOf } from '../../base/error.ts'
import { loadPeer } from '../../base/optional-peer.ts'
import { scrubUrl } from '../../base/secret.ts'
import { type BackendSettings, failFast } from '../options.ts'

async function createClient({ url }: BackendSettings) {
  const redis = await loadPeer('@redis/client', 'redisBackend()', () => import('@redis/client'))
  try {
    return redis.createClient({
      url: url.reveal(),
      // A command that waited for a reconnection would run long after its request had failed.
      disableOfflineQueue: true,
      commandsQueueMaxLength: 100_000,
      socket: { reconnectStrategy: (tries) => Math.min(20 * 2 ** tries, 500) },
    })
  } catch {
    throw new KilonovaError(
      'KN_BAD_OPTION',
      'The Redis URL must look like redis://user:password@host:6379/0, with special characters percent-encoded.',
    )
  }
}

type Client = Awaited<ReturnType<typeof createClient>>

/** One connection, opened on first use, that reconnects for ever. */
export class Link {
  onDown: ((reason: string) => void) | undefined
  onBack: (() => void) | undefined
  readonly #settings: BackendSettings
  #created: Promise<Client> | undefined
  #opened: Promise<Client> | undefined
  #isDown = false
  #closed = false

  constructor(settings: BackendSettings) {
    this.#settings = settings
  }

  use<T>(call: (client: Client) => Promise<T>): Promise<T> {
    if (this.#closed) return Promise.reject(new KilonovaError('KN_CLOSED', 'This back end is closed.'))
    this.#opened ??= this.#open()
    const opened = this.#opened
    return failFast(this.#settings, async () => {
      const client = await opened
      if (!client.isReady) throw new Error('Redis is not connected.')
      return call(client)
    })
  }

  async close(): Promise<void> {
    this.#closed = true
    const client = await this.#created?.catch(() => undefined)
    if (client?.isOpen) client.destroy()
  }

  /** Settles after the first try, whichever way that went. */
  async #open(): Promise<Client> {
    this.#created = createClient(this.#settings)
    const client = await this.#created
    client.on('error', (error) => {
      if (!this.#isDown && !this.#closed) this.onDown?.(scrubUrl(messageOf(error), this.#settings.url))
      this.#isDown = true
    })
    client.on('ready', () => {
      if (this.#isDown) this.onBack?.()
      this.#isDown = false
    })
    if (!this.#closed) await new Promise((resolve) => client.once('error', resolve).connect().then(resolve, resolve))
    return client
  }
}
