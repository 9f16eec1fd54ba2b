import { codeOf } from '../../base/error.ts'
import { checkOptions } from '../../base/options.ts'
import type { Backend } from '../../index.ts'
import { type BackendOptions, resolveBackendSettings } from '../options.ts'
import { Link } from './link.ts'
import { rateLimitStore, sessionStore } from './stores.ts'
import { redisTransport } from './transport.ts'

/** Sessions, rate limits and pub/sub on a Redis server. */
export function redisBackend(options: BackendOptions): Backend {
  checkOptions('redisBackend()', options, ['url', 'namespace', 'timeoutMs'])
  const settings = resolveBackendSettings('redisBackend()', options)
  const [commands, subscriber] = [new Link(settings), new Link(settings)]
  // The 1 is the stored format. Redis shares channels between its numbered databases, so the number joins their names.
  const prefix = `kilonova:1:${settings.namespace}:`
  const database = Number(/\/(\d+)(?:\?|$)/.exec(settings.url.reveal())?.[1] ?? 0)
  return {
    name: 'redis',
    sessions: sessionStore(commands, prefix),
    rateLimits: rateLimitStore(commands, prefix),
    transport: redisTransport(commands, subscriber, `${prefix}${database}:`),
    async start(log) {
      commands.onDown = (reason) => log.warn({ reason }, 'The Redis back end is down')
      commands.onBack = () => log.info('The Redis back end is back')
      await commands
        .use((client) => client.ping())
        .catch((error) => {
          if (codeOf(error) !== 'KN_UNAVAILABLE') throw error
        })
    },
    async close() {
      await Promise.all([commands.close(), subscriber.close()])
    },
  }
}
