import { checkOptions } from '../../base/options.ts'
import type { Secret } from '../../base/secrets/secret.ts'
import type { Backend } from '../../index.ts'
import { Link } from '../link.ts'
import { type BackendOptions, resolveBackendSettings } from '../options.ts'
import { rateLimitStore, sessionStore, sweepCounters } from './stores.ts'
import { Tables } from './tables.ts'
import { listeningDialer, notifyTransport } from './transport.ts'

export interface PostgresBackendOptions extends BackendOptions {
  /** Default 5, and one more for listening. */
  poolSize?: number | undefined
  /** Use `false` behind PgBouncer in transaction mode. */
  prepare?: boolean | undefined
  /** A direct URL for LISTEN, which does not work through PgBouncer in transaction mode. */
  listenUrl?: string | Secret | undefined
}

/** Sessions, rate limits and pub/sub on a PostgreSQL server. It creates its own `kilonova_*` tables. */
export function postgresBackend(options: PostgresBackendOptions): Backend {
  checkOptions('postgresBackend()', options, ['url', 'namespace', 'timeoutMs', 'poolSize', 'prepare', 'listenUrl'])
  const settings = resolveBackendSettings('postgresBackend()', options)
  const tables = new Tables(settings, options)
  const listener = new Link(
    settings,
    listeningDialer(resolveBackendSettings('postgresBackend()', { ...options, url: options.listenUrl ?? options.url })),
  )
  let sweeper: NodeJS.Timeout | undefined
  return {
    name: 'postgres',
    sessions: sessionStore(tables, settings.namespace),
    rateLimits: rateLimitStore(tables, settings.namespace),
    transport: notifyTransport(tables, listener, settings),
    async start(log) {
      await tables.check(log)
      sweeper ??= setInterval(
        () => sweepCounters(tables).catch((err) => log.warn({ err }, 'Sweeping rate limits failed')),
        60_000,
      ).unref()
    },
    async close() {
      clearInterval(sweeper)
      await Promise.all([listener.close(), tables.close()])
    },
  }
}
