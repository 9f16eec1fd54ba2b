import fastify from 'fastify'
import { host, port, ready, variant } from '../../lib/workload.js'
import { pageOf, queriesOn } from './drizzle.js'

const db = await queriesOn(variant)

const [integer, string] = [{ type: 'integer' }, { type: 'string' }]
const time = { type: 'string', format: 'date-time' }
const object = (properties) => ({ type: 'object', properties })
const list = (items) => ({ type: 'array', items })
const title = { type: 'string', minLength: 3, maxLength: 200 }
const fields = { title, body: { type: 'string', minLength: 1 }, views: integer, published: { type: 'boolean' } }
const post = { id: integer, ...fields, slug: string, author_id: integer, inserted_at: time, updated_at: time }
const graph = object({
  ...post,
  author: object({ id: integer, name: string, inserted_at: time }),
  comments: list(object({ id: integer, post_id: integer, body: string, inserted_at: time })),
})
const edit = object({ id: integer, post_id: integer, title: string, inserted_at: time })
const params = object({ id: integer })
const only = (properties) => ({ ...object(properties), required: Object.keys(properties), additionalProperties: false })
const giving = (result, more) => ({ schema: { response: { '2xx': result }, ...more } })

const app = fastify()
const orMissing = (found, reply) => found ?? reply.code(404).send()
app.get('/posts/:id', giving(object(post), { params }), async (req, reply) =>
  orMissing(await db.byId(req.params.id), reply),
)
app.get('/slugs/:slug', giving(object(post)), async (req, reply) => orMissing(await db.bySlug(req.params.slug), reply))
app.get('/posts', giving(list(object(post))), db.latest)
app.get('/graph', giving(list(graph)), db.graph)
app.get('/page', async (_req, reply) => reply.type('text/html; charset=utf-8').send(pageOf(await db.latest())))
app.post('/posts/:id/edits', giving(edit, { params, body: only({ title }) }), (req, reply) => {
  reply.code(201)
  return db.retitle(req.params.id, req.body.title)
})
app.post('/drafts', giving(object({ id: integer, ...fields, created: time }), { body: only(fields) }), (req, reply) => {
  reply.code(201)
  return db.draft(req.body)
})
app.post('/bulk', (_req, reply) => {
  reply.code(201)
  return db.bulk()
})
await app.listen({ port, host })
ready()
