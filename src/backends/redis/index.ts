import { checkOptions } from '../../base/options.ts'
import type { Backend } from '../../index.ts'
import { Link } from '../link.ts'
import { type BackendOptions, resolveBackendSettings } from '../options.ts'
import { redisDialer } from './connection.ts'
import { rateLimitStore, sessionStore } from './stores.ts'
import { redisTransport } from './transport.ts'

export type RedisBackendOptions = BackendOptions

/** Sessions, rate limits and pub/sub on a Redis server. */
export function redisBackend(options: RedisBackendOptions): Backend {
  checkOptions('redisBackend()', options, ['url', 'namespace', 'timeoutMs'])
  const settings = resolveBackendSettings('redisBackend()', options)
  const commands = new Link(settings, redisDialer(settings, 'commands'))
  const subscriber = new Link(settings, redisDialer(settings, 'listening'))
  // The 1 is the stored format. Redis shares channels between its numbered databases, so the number joins their names.
  const prefix = `kilonova:1:${settings.namespace}:`
  const database = Number(/\/(\d+)(?:\?|$)/.exec(settings.url.reveal())?.[1] ?? 0)
  return {
    name: 'redis',
    sessions: sessionStore(commands, prefix),
    rateLimits: rateLimitStore(commands, prefix),
    transport: redisTransport(commands, subscriber, `${prefix}${database}:`),
    start: (log) => commands.check(log),
    async close() {
      await Promise.all([commands.close(), subscriber.close()])
    },
  }
}
