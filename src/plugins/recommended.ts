import { checkOptions } from '../base/options.ts'
import type { Plugin } from '../index.ts'
import { type CorrelationIdOptions, correlationId } from './correlation-id.ts'
import { type CorsOptions, cors } from './cors.ts'
import { type CsrfOptions, csrf } from './csrf.ts'
import { type ForceSslOptions, forceSsl } from './force-ssl.ts'
import { type ParseBodyOptions, parseBody } from './parse-body.ts'
import { type RateLimitOptions, rateLimit } from './rate-limit.ts'
import { type SecureHeadersOptions, secureHeaders } from './secure-headers.ts'

/** Each plugin's own options, or `false` to leave it out. */
export interface RecommendedOptions {
  forceSsl?: ForceSslOptions | false
  secureHeaders?: SecureHeadersOptions | false
  /** A list gives several limits, side by side. */
  rateLimit?: RateLimitOptions | readonly RateLimitOptions[] | false
  correlationId?: CorrelationIdOptions | false
  parseBody?: ParseBodyOptions | false
  csrf?: CsrfOptions | false
  cors?: CorsOptions | false
}

const MAX_ASSETS = 10_000

const STRICT_POLICY =
  "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'; object-src 'none'"

/** Development and tests have no certificate to redirect to. */
function inProductionOnly(plugin: Plugin): Plugin<{ state: unknown } | undefined> {
  return {
    name: plugin.name,
    info: plugin.info,
    init: async (context) =>
      context.environment === 'production' ? { state: await plugin.init?.(context) } : undefined,
    preRequest: (req, on) => on && plugin.preRequest?.(req, on.state),
  }
}

/** A limit on the whole site would otherwise be used up by one page's images. */
function sparingAssets(limit: RateLimitOptions): RateLimitOptions {
  return limit.paths ? limit : { maxAssets: Math.max(MAX_ASSETS, limit.max ?? 0), ...limit }
}

function member<Options>(
  given: Options | false | undefined,
  make: (options: Options | undefined) => Plugin | Plugin[],
): Plugin[] {
  return given === false ? [] : [make(given)].flat()
}

/** The chain for production, in the right order: HTTPS, headers (with HSTS and a strict CSP), rate limit, correlation id, body, CSRF, CORS. */
export function recommended(options: RecommendedOptions = {}): Plugin[] {
  checkOptions('recommended()', options, [
    'forceSsl',
    'secureHeaders',
    'rateLimit',
    'correlationId',
    'parseBody',
    'csrf',
    'cors',
  ])
  return [
    ...member(options.forceSsl, (given) => inProductionOnly(forceSsl(given))),
    ...member(options.secureHeaders, (given) =>
      secureHeaders({ ...given, csp: given?.csp ?? STRICT_POLICY, hsts: given?.hsts ?? true }),
    ),
    ...member(options.rateLimit, (given) => [given ?? {}].flat().map((limit) => rateLimit(sparingAssets(limit)))),
    ...member(options.correlationId, correlationId),
    ...member(options.parseBody, parseBody),
    ...member(options.csrf, csrf),
    ...member(options.cors, (given) => cors(given ?? { origins: [] })),
  ]
}
