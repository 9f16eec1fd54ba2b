import { Elysia, t } from 'elysia'
import { host, port, ready } from '../../lib/workload.js'
import { pageOf, queriesOn } from './drizzle.js'

const db = await queriesOn('bun-sql')
const body = t.Object({ title: t.String({ minLength: 3, maxLength: 200 }) })

new Elysia()
  .get('/posts/:id', async ({ params, status }) => (await db.byId(Number(params.id))) ?? status(404))
  .get('/slugs/:slug', async ({ params, status }) => (await db.bySlug(params.slug)) ?? status(404))
  .get('/posts', () => db.latest())
  .get('/graph', () => db.graph())
  .get('/page', async () => new Response(pageOf(await db.latest()), { headers: { 'content-type': 'text/html' } }))
  .post(
    '/posts/:id/edits',
    async ({ params, body, status }) => status(201, await db.retitle(Number(params.id), body.title)),
    {
      body,
    },
  )
  .listen({ port, hostname: host }, ready)
