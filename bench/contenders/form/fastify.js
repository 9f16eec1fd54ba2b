import { randomUUID } from 'node:crypto'
import cookie from '@fastify/cookie'
import csrf from '@fastify/csrf-protection'
import formbody from '@fastify/formbody'
import session from '@fastify/session'
import fastify from 'fastify'
import { host, port, ready } from '../../lib/workload.js'

const app = fastify()
await app.register(formbody)
await app.register(cookie)
// Like Kilonova, it stores and sends nothing for a session that did not change.
await app.register(session, {
  secret: randomUUID(),
  cookie: { secure: false },
  rolling: false,
  saveUninitialized: false,
})
await app.register(csrf, { sessionPlugin: '@fastify/session', getToken: (request) => request.body._csrf_token })
app.get('/login', (request, reply) => {
  request.session.set('user', 'ada')
  return reply.generateCsrf()
})
const response = { 201: { type: 'object', properties: { user: { type: 'string' }, text: { type: 'string' } } } }
app.post('/comments', { preHandler: app.csrfProtection, schema: { response } }, (request, reply) => {
  reply.code(201).header('cache-control', 'private, no-cache').header('vary', 'Cookie')
  return { user: request.session.get('user'), text: request.body.text }
})
await app.listen({ port, host })
ready()
