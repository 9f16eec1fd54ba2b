import { isIP } from 'node:net'
import { KilonovaError } from '../../base/error.ts'
import { loadPeer } from '../../base/project/optional-peer.ts'
import type { Dialer, Link } from '../link.ts'
import type { BackendSettings } from '../options.ts'

/** node:tls sends no server name unless it is given one, and a server that shares its address needs it. */
function tlsOptions(url: string): { tls: true; servername: string } | undefined {
  if (!/^rediss:/i.test(url)) return undefined
  const { hostname } = new URL(url)
  return hostname.startsWith('[') || isIP(hostname) ? undefined : { tls: true, servername: hostname }
}

async function createClient({ url, timeoutMs }: BackendSettings) {
  const redis = await loadPeer('@redis/client', 'redisBackend()', () => import('@redis/client'))
  try {
    // The client does not reconnect by itself: a command that waited for that would run after its request had failed.
    return redis.createClient({
      url: url.reveal(),
      disableOfflineQueue: true,
      commandsQueueMaxLength: 100_000,
      // Or the server could move the client to an address that nobody allowed, and subscribers would hear of no gap.
      maintNotifications: 'disabled',
      socket: { reconnectStrategy: false, connectTimeout: timeoutMs, ...tlsOptions(url.reveal()) },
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
