import { desc, eq, sql } from 'drizzle-orm'
import { bigserial, boolean, integer, pgTable, text, timestamp, varchar } from 'drizzle-orm/pg-core'
import fastify from 'fastify'
import { host, newPost, port, ready, scale, times, variant } from '../../lib/workload.js'

const columns = () => ({
  id: bigserial({ mode: 'number' }).primaryKey(),
  title: varchar({ length: 255 }).notNull(),
  body: text().notNull(),
  views: integer().notNull(),
  published: boolean().notNull(),
  created: timestamp({ withTimezone: true }),
})
const [posts, drafts] = [pgTable('posts', columns()), pgTable('drafts', columns())]
const { drizzle } = await import(variant === 'postgres' ? 'drizzle-orm/postgres-js' : 'drizzle-orm/node-postgres')
const db = drizzle(process.env.DATABASE_URL)

const byId = (id) => db.select().from(posts).where(eq(posts.id, id))
const latest = () =>
  db
    .select()
    .from(posts)
    .where(eq(posts.published, true))
    .orderBy(desc(posts.id))
    .limit(20 * scale)
const prepared = variant === 'prepared' && {
  byId: byId(sql.placeholder('id')).prepare('by_id'),
  latest: latest().prepare('latest'),
}

const fields = {
  title: { type: 'string', minLength: 3, maxLength: 200 },
  body: { type: 'string', minLength: 1 },
  views: { type: 'integer' },
  published: { type: 'boolean' },
}
const post = {
  type: 'object',
  properties: { id: { type: 'integer' }, ...fields, created: { type: 'string', format: 'date-time' } },
}
const params = { type: 'object', properties: { id: { type: 'integer' } } }
const body = { type: 'object', properties: fields, required: Object.keys(fields), additionalProperties: false }

/** A statement holds at most 65,535 parameters. */
const BATCH = 1000

const app = fastify()
app.get('/posts/:id', { schema: { params, response: { 200: post } } }, async ({ params: { id } }, reply) => {
  const [found] = await (prepared ? prepared.byId.execute({ id }) : byId(id))
  return found ?? reply.code(404).send()
})
app.get('/posts', { schema: { response: { 200: { type: 'array', items: post } } } }, async () =>
  prepared ? prepared.latest.execute() : latest(),
)
app.post('/drafts', { schema: { body, response: { 201: post } } }, async (request, reply) => {
  const [made] = await db
    .insert(drafts)
    .values({ ...request.body, created: new Date() })
    .returning()
  reply.code(201)
  return made
})
app.post('/bulk', async (_request, reply) => {
  const rows = times(100_000 * scale, newPost)
  await db.transaction(async (tx) => {
    for (let start = 0; start < rows.length; start += BATCH)
      await tx.insert(drafts).values(rows.slice(start, start + BATCH))
  })
  reply.code(201)
  return { count: rows.length }
})
await app.listen({ port, host })
ready()
