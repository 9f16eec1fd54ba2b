import { type Environment, resolveEnvironment } from '../base/environment.ts'
import { KilonovaError } from '../base/error.ts'
import { createLogger, type Logger } from '../base/logger.ts'
import { checkOptions, numberOptions } from '../base/options.ts'
import type { AppSecret } from '../base/secrets/keyring.ts'
import type { RepoLink, repoLink } from '../contracts/repo-link.ts'
import type { Service } from '../contracts/service.ts'
import type { ErrorOptions } from '../pipeline/error-page.ts'
import type { Group } from '../router/group.ts'
import type { Plugin } from '../router/plugin.ts'
import { resolveSessionSettings, type SessionOptions, type SessionSettings } from '../session/options.ts'
import type { ViewOptions } from '../views/options.ts'
import type { Backend } from './backend.ts'
import type { Telemetry } from './telemetry.ts'

export interface Limits {
  /** Fields in a query string. Default 10,000. */
  maxFields: number
  /** How long a client may take to send its headers. Default 30 s. */
  headersTimeoutMs: number
  /** How long a client may take to send a whole request. Default 300 s. */
  requestTimeoutMs: number
  /** How long an idle connection stays open. Default 75 s, above the 60 s of common load balancers. */
  keepAliveMs: number
}

export interface ShutdownOptions {
  /** How long the app keeps serving after readiness turns to 503, for load balancers to notice. Default 0. */
  delayMs: number
  /** How long an idle connection may still send a request. Default 500 in production, else 0. */
  idleMs: number
  /** How long requests may take to finish before their connections are cut. Default 15 s. */
  deadlineMs: number
  /** Closes the app on SIGTERM and SIGINT, and reloads its certificate on SIGHUP. Default `true`. */
  signals: boolean
}

/** What the app needs of a repo. */
export interface AppRepo {
  close(): Promise<void>
  /** @internal */
  readonly [repoLink]?: RepoLink
}

export interface AppOptions {
  /** Names the app in traces. */
  name?: string | undefined
  /** Where people reach the app, such as `https://shop.example`. Links in mail start with it. */
  url?: string | URL | undefined
  /** Default: `NODE_ENV`. Anything but `development` and `test` is production. */
  environment?: string | undefined
  routes: readonly Group[] | ((environment: Environment) => readonly Group[])
  /** Signs cookies: at least 32 random characters. To change it, list the new one first: it signs, and all are accepted. */
  secret?: AppSecret | undefined
  /** Lets a POST form say `_method=PUT`, `PATCH` or `DELETE`, and be routed as that. Default `false`. */
  methodOverride?: boolean | undefined
  /** Inherited by every group, and run for requests that match no route. */
  plugins?: readonly Plugin[] | undefined
  /** The folder of template files, or that and more. */
  views?: string | URL | ViewOptions | undefined
  errors?: ErrorOptions | undefined
  session?: SessionOptions | undefined
  /** The proxies whose `X-Forwarded-*` headers are believed: addresses, ranges, `fly`, `heroku` or `aws-alb`. Default: none. */
  trustProxy?: readonly string[] | undefined
  limits?: Partial<Limits> | undefined
  shutdown?: Partial<ShutdownOptions> | undefined
  /** A pino-compatible logger, or `false` for none. Default: JSON in production, else readable text. */
  logger?: Logger | false | undefined
  /**
   * Shares sessions, rate limits and pub/sub between processes: `postgresBackend()` or `redisBackend()`. Default: memory.
   * `false` chooses memory on purpose, which several workers otherwise refuse.
   */
  backend?: Backend | false | undefined
  /** Traces and metrics: `openTelemetry()` from `kilonova/otel`. */
  telemetry?: Telemetry | undefined
  /** Such as jobs. They start after the plugins, and stop in reverse once the last request has ended. */
  services?: readonly Service[] | undefined
  /** The app's database. The app closes it, last of all. */
  repo?: AppRepo | undefined
}

/** The options with their defaults filled in. */
export interface Settings {
  readonly name: string
  readonly url: string | undefined
  readonly environment: Environment
  readonly errors: Required<ErrorOptions>
  readonly trustProxy: readonly string[]
  readonly session: SessionSettings
  readonly limits: Limits
  readonly shutdown: ShutdownOptions
}

const LIMITS: Limits = { maxFields: 10_000, headersTimeoutMs: 30_000, requestTimeoutMs: 300_000, keepAliveMs: 75_000 }

function checkUrl(given: string | URL): string {
  const url = /^https?:\/\/[^?#@\s]+$/i.test(String(given)) && URL.canParse(String(given)) ? new URL(given) : undefined
  if (url) return url.href.replace(/\/+$/, '')
  throw new KilonovaError('KN_BAD_OPTION', 'url is where people reach the app, such as https://shop.example.')
}

export function resolveSettings(options: AppOptions): Settings {
  checkOptions('createApp()', options, [
    'name',
    'url',
    'environment',
    'routes',
    'secret',
    'methodOverride',
    'plugins',
    'views',
    'errors',
    'session',
    'trustProxy',
    'limits',
    'shutdown',
    'logger',
    'backend',
    'telemetry',
    'services',
    'repo',
  ])
  const environment = resolveEnvironment(options.environment)
  const { name = 'app', errors = {}, trustProxy = [] } = options
  checkOptions('errors', errors, ['stackTraces', 'pages'])
  const { signals = true, ...times } = options.shutdown ?? {}
  const shutdown = { delayMs: 0, idleMs: environment === 'production' ? 500 : 0, deadlineMs: 15_000 }
  return {
    name,
    url: options.url === undefined ? undefined : checkUrl(options.url),
    environment,
    errors: { stackTraces: errors.stackTraces ?? environment === 'development', pages: errors.pages ?? true },
    trustProxy,
    session: resolveSessionSettings(options.session),
    limits: numberOptions('limits', LIMITS, options.limits),
    shutdown: { ...numberOptions('shutdown', shutdown, times, 0), signals },
  }
}

export function resolveLogger({ logger }: AppOptions, environment: Environment): Logger {
  if (logger === false) return createLogger({ level: 'silent' })
  return logger ?? createLogger({ format: environment === 'production' ? 'json' : 'pretty' })
}
