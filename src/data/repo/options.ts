import { resolveEnvironment } from '../../base/environment.ts'
import { KilonovaError } from '../../base/error.ts'
import { createLogger, type Logger } from '../../base/logger.ts'
import { checkOptions, wholeNumber } from '../../base/options.ts'
import { absolutePath } from '../../base/project/path.ts'
import type { AppSecret } from '../../base/secrets/keyring.ts'
import { reveal, Secret } from '../../base/secrets/secret.ts'
import { declareDestination } from '../../contracts/destinations.ts'
import { refuseEmbeddedWithWorkers } from '../../contracts/workers.ts'
import type { Driver } from '../driver/driver.ts'
import { poolOptionsIn } from '../driver/url.ts'
import { Cipher } from '../encryption/cipher.ts'

export interface QueryEvent {
  readonly sql: string
  /** In PostgreSQL's text form. Redacted fields and secrets show as `[redacted]`. */
  readonly parameters: readonly (string | null)[]
  readonly durationMs: number
  /** Rows returned or affected. */
  readonly rowCount: number
  readonly error: unknown
}

export interface RepoOptions {
  /** A PostgreSQL server. Without it, the embedded database is used. */
  url?: string | Secret | undefined
  /** The embedded database's folder. Without it, the data lives in memory. */
  dataDir?: string | URL | undefined
  /** Accepts the embedded database's limits in production. */
  allowEmbedded?: boolean | undefined
  /** Connections to a server. Default 10. */
  poolSize?: number | undefined
  /** How long a call may wait for a connection. Default 15 s. */
  connectionWaitMs?: number | undefined
  /** The time limit for calls that give none of their own. Default: none. */
  timeoutMs?: number | undefined
  /** Prepared statements. Use `false` behind PgBouncer in transaction mode. Default `true`. */
  prepare?: boolean | undefined
  /** Refuses every write, as for a replica. Among several hosts it prefers a standby. */
  readOnly?: boolean | undefined
  /** For encrypted fields: at least 32 random characters each, the newest first. That one encrypts, and all decrypt. */
  keys?: AppSecret | undefined
  /** `true` logs every statement; a function receives them in place of the log. */
  logQueries?: boolean | ((event: QueryEvent) => void) | undefined
  logger?: Logger | undefined
}

export interface RepoSettings {
  readonly url: Secret | undefined
  readonly dataDir: string | undefined
  readonly allowEmbedded: boolean
  readonly poolSize: number
  readonly connectionWaitMs: number
  readonly timeoutMs: number | undefined
  readonly prepare: boolean
  readonly readOnly: boolean
  readonly cipher: Cipher
  readonly onQuery: ((event: QueryEvent) => void) | undefined
  readonly log: Logger
}

export function resolveRepoSettings(options: RepoOptions): RepoSettings {
  checkOptions('createRepo()', options, [
    'url',
    'dataDir',
    'allowEmbedded',
    'poolSize',
    'connectionWaitMs',
    'timeoutMs',
    'prepare',
    'readOnly',
    'keys',
    'logQueries',
    'logger',
  ])
  const { url, dataDir, logQueries } = options
  if (options.readOnly !== undefined && typeof options.readOnly !== 'boolean')
    throw new KilonovaError('KN_BAD_OPTION', 'readOnly must be true or false.')
  const inUrl = poolOptionsIn(url ? reveal(url) : '')
  const timeoutMs = options.timeoutMs ?? inUrl.timeoutMs
  if (url) declareDestination(reveal(url))
  const log = options.logger ?? createLogger({ format: resolveEnvironment() === 'production' ? 'json' : 'pretty' })
  return {
    url: url && reveal(url) ? new Secret(reveal(url)) : undefined,
    dataDir: dataDir ? absolutePath(dataDir) : undefined,
    allowEmbedded: options.allowEmbedded === true,
    poolSize: wholeNumber('poolSize', options.poolSize ?? inUrl.poolSize ?? 10),
    connectionWaitMs: wholeNumber('connectionWaitMs', options.connectionWaitMs ?? inUrl.connectionWaitMs ?? 15_000),
    timeoutMs: timeoutMs === undefined ? undefined : wholeNumber('timeoutMs', timeoutMs),
    prepare: options.prepare ?? inUrl.prepare ?? true,
    readOnly: options.readOnly === true,
    cipher: new Cipher(options.keys),
    onQuery:
      logQueries === true
        ? ({ error, ...event }) => log.info({ ...event, err: error }, 'query')
        : logQueries || undefined,
    log,
  }
}

/** Guards against a deploy whose DATABASE_URL went missing. */
export function refuseEmbedded({ url, allowEmbedded }: RepoSettings): void {
  if (url || allowEmbedded) return
  throw new KilonovaError(
    'KN_BAD_OPTION',
    'The embedded database is not used in production unless you choose it. Give createRepo() a url or allowEmbedded: true (in a generated app, set DATABASE_URL or DATA_DIR); or set NODE_ENV=development.',
  )
}

/** Each driver is loaded only by a repo that uses it. */
export async function openDriver(settings: RepoSettings): Promise<Driver> {
  const { url, dataDir } = settings
  if (url) return (await import('../driver/server.ts')).openServer({ ...settings, url })
  if (dataDir) refuseEmbeddedWithWorkers()
  // A script that names a folder and no environment has made its choice. An app checks again, by its own environment.
  if (resolveEnvironment() === 'production' && (process.env.NODE_ENV || !dataDir)) refuseEmbedded(settings)
  return (await import('../driver/embedded.ts')).openEmbedded(settings)
}
