import { KilonovaError } from '../base/error.ts'
import { checkOptions, wholeNumber } from '../base/options.ts'
import { addVary, cleanHeaders } from '../http/headers/headers.ts'
import { checkOrigin } from '../http/request/origin.ts'
import { type Plugin, type Req, status } from '../index.ts'

export interface CorsOptions {
  /** Origins that may read responses, such as `['https://app.example.com']`, or `'*'` for all. */
  origins: readonly string[] | '*'
  /** Lets those origins send cookies and read the answers. Default `false`. */
  credentials?: boolean
  /** Default: GET, HEAD, POST, PUT, PATCH, DELETE. */
  methods?: readonly string[]
  /** Request headers that may be sent. Default: those that the preflight asks for. */
  headers?: readonly string[]
  /** Response headers that scripts may read. */
  expose?: readonly string[]
  /** How long a browser may remember a preflight. Default 600. */
  maxAgeSeconds?: number
}

const isPreflight = ({ method, headers }: Req) =>
  method === 'OPTIONS' && headers.origin !== undefined && headers['access-control-request-method'] !== undefined

/** Cross-origin resource sharing. Preflights are answered before security, and errors carry the headers too. */
export function cors(options: CorsOptions): Plugin {
  checkOptions('cors()', options ?? {}, ['origins', 'credentials', 'methods', 'headers', 'expose', 'maxAgeSeconds'])
  const {
    origins,
    credentials = false,
    methods = ['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE'],
    maxAgeSeconds = 600,
  } = options ?? {}
  if (origins !== '*' && !Array.isArray(origins)) {
    throw new KilonovaError(
      'KN_BAD_OPTION',
      "cors() needs origins: a list such as ['https://app.example.com'], or '*'.",
    )
  }
  const everyone = origins === '*' || origins.includes('*')
  if (everyone && credentials) {
    throw new KilonovaError(
      'KN_BAD_OPTION',
      'cors(): a wildcard origin with credentials would let any site act as your users. List the origins.',
    )
  }
  const allowed = new Set(everyone ? [] : origins.map((origin) => checkOrigin('cors()', origin)))
  const allowedOrigin = ({ headers: { origin } }: Req) =>
    everyone ? '*' : origin !== undefined && allowed.has(origin) ? origin : undefined
  const { 'access-control-expose-headers': exposed, ...preflight } = cleanHeaders({
    'access-control-expose-headers': options.expose?.join(', '),
    'access-control-allow-methods': methods.join(', '),
    'access-control-allow-headers': options.headers?.join(', '),
    'access-control-max-age': wholeNumber('cors.maxAgeSeconds', maxAgeSeconds, 0),
    vary: 'Access-Control-Request-Method, Access-Control-Request-Headers',
  })

  return {
    name: 'cors',
    single: true,
    info: { origins: everyone ? '*' : [...allowed], credentials },
    preRequest(req) {
      if (!isPreflight(req)) return
      if (!allowedOrigin(req)) return status(204)
      return status(204, {
        headers: { 'access-control-allow-headers': req.headers['access-control-request-headers'], ...preflight },
      })
    },
    postRequest(req, { headers }) {
      // Also without an Origin: a cache must not hand this answer to a request that has one.
      if (!everyone) addVary(headers, 'Origin')
      const origin = allowedOrigin(req)
      if (!origin) return
      headers['access-control-allow-origin'] = origin
      if (credentials) headers['access-control-allow-credentials'] = 'true'
      if (exposed) headers['access-control-expose-headers'] = exposed
    },
  }
}
