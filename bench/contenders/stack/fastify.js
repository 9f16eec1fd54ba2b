import { randomUUID } from 'node:crypto'
import cors from '@fastify/cors'
import helmet from '@fastify/helmet'
import rateLimit from '@fastify/rate-limit'
import fastify from 'fastify'
import { host, NO_LIMIT, ORIGIN, port, ready } from '../../lib/workload.js'

const app = fastify({ requestIdHeader: 'x-correlation-id', genReqId: () => randomUUID() })
// Whatever headers Kilonova does not send are turned off, so that both do the same work.
await app.register(helmet, {
  contentSecurityPolicy: { useDefaults: false, directives: { defaultSrc: ["'self'"] } },
  strictTransportSecurity: { maxAge: 31_536_000, includeSubDomains: false },
  referrerPolicy: { policy: 'strict-origin-when-cross-origin' },
  xFrameOptions: { action: 'deny' },
  crossOriginOpenerPolicy: false,
  crossOriginResourcePolicy: false,
  originAgentCluster: false,
  xDnsPrefetchControl: false,
  xDownloadOptions: false,
  xPermittedCrossDomainPolicies: false,
})
await app.register(rateLimit, {
  max: NO_LIMIT,
  addHeadersOnExceeding: { 'x-ratelimit-limit': false, 'x-ratelimit-remaining': false, 'x-ratelimit-reset': false },
})
await app.register(cors, { origin: [ORIGIN] })
app.addHook('onRequest', (request, reply, done) => {
  reply.header('x-correlation-id', request.id).header('permissions-policy', 'geolocation=(), camera=(), microphone=()')
  done()
})
const response = { 200: { type: 'object', properties: { hello: { type: 'string' } } } }
app.get('/', { schema: { response } }, () => ({ hello: 'world' }))
await app.listen({ port, host })
ready()
