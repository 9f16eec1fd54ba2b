import { KilonovaError } from '../../base/error.ts'
import { loadPeer } from '../../base/optional-peer.ts'
import type { Dialer, Link } from '../link.ts'
import type { BackendSettings } from '../options.ts'

async function createClient({ url, timeoutMs }: BackendSettings) {
  const redis = await loadPeer('@redis/client', 'redisBackend()', () => import('@redis/client'))
  try {
    // The client does not reconnect by itself: a command that waited for that would run after its request had failed.
    return redis.createClient({
      url: url.reveal(),
      disableOfflineQueue: true,
      commandsQueueMaxLength: 100_000,
      socket: { reconnectStrategy: false, connectTimeout: timeoutMs },
    })
  } catch {
    throw new KilonovaError(
      'KN_BAD_OPTION',
      'The Redis URL must look like redis://user:password@host:6379/0, with special characters percent-encoded.',
    )
  }
}

type Client = Awaited<ReturnType<typeof createClient>>
export type RedisLink = Link<Client>

export function redisDialer(settings: BackendSettings, role: 'commands' | 'listening'): Dialer<Client> {
  return {
    async open(onBroken, onClose) {
      const client = (await createClient(settings)).on('error', onBroken)
      const connected = client.connect()
      onClose(() => client.destroy())
      await connected
      await client.ping()
      return client
    },
    ping: role === 'listening' ? (client) => client.ping() : undefined,
  }
}
