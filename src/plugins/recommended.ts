import { checkOptions } from '../base/options.ts'
import type { Plugin } from '../index.ts'
import { type CorrelationIdOptions, correlationId } from './correlation-id.ts'
import { type CorsOptions, cors } from './cors.ts'
import { type CsrfOptions, csrf } from './csrf.ts'
import { type ForceSslOptions, forceSsl } from './force-ssl.ts'
import { type ParseBodyOptions, parseBody } from './parse-body.ts'
import { type RateLimitOptions, rateLimit } from './rate-limit.ts'
import { type SecureHeadersOptions, secureHeaders } from './secure-headers.ts'

/** Each plugin's own options. */
export interface RecommendedOptions {
  forceSsl?: ForceSslOptions
  secureHeaders?: SecureHeadersOptions
  /** A list gives several limits, side by side. */
  rateLimit?: RateLimitOptions | readonly RateLimitOptions[]
  correlationId?: CorrelationIdOptions
  parseBody?: ParseBodyOptions
  csrf?: CsrfOptions
  cors?: CorsOptions
}

const STRICT_POLICY =
  "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'; object-src 'none'"

/** Development and tests have no certificate to redirect to. */
function inProductionOnly(plugin: Plugin): Plugin<boolean> {
  return {
    name: plugin.name,
    info: plugin.info,
    init: ({ environment }) => environment === 'production',
    preRequest: (req, isOn) => (isOn ? plugin.preRequest?.(req, undefined) : undefined),
  }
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
  const { csp = STRICT_POLICY, hsts = true } = options.secureHeaders ?? {}
  return [
    inProductionOnly(forceSsl(options.forceSsl)),
    secureHeaders({ ...options.secureHeaders, csp, hsts }),
    ...[options.rateLimit ?? {}].flat().map((limit) => rateLimit(limit)),
    correlationId(options.correlationId),
    parseBody(options.parseBody),
    csrf(options.csrf),
    cors(options.cors ?? { origins: [] }),
  ]
}
