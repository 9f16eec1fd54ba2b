import { createApp, group, json } from 'kilonova'
import { correlationId, cors, rateLimit, secureHeaders } from 'kilonova/plugins'
import { CSP, host, NO_LIMIT, ORIGIN, port, ready } from '../../lib/workload.js'

await createApp({
  plugins: [
    secureHeaders({ csp: CSP, hsts: true }),
    rateLimit({ max: NO_LIMIT }),
    correlationId(),
    cors({ origins: [ORIGIN] }),
  ],
  routes: [group({ security: false }, (r) => [r.get('/', () => json({ hello: 'world' }))])],
}).listen({ port, host })
ready()
