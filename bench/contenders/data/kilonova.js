import { createApp, group, json, status } from 'kilonova'
import { cast, createRepo, field, from, schema } from 'kilonova/data'
import { parseBody } from 'kilonova/plugins'
import { host, newPost, port, ready, scale, times, variant } from '../../lib/workload.js'

const columns = () => ({
  id: field.id(),
  title: field.string(),
  body: field.text(),
  views: field.integer(),
  published: field.boolean(),
  created: field.datetime().nullable(),
})
const [Post, Draft] = [schema('posts', columns()), schema('drafts', columns())]
const FIELDS = ['title', 'body', 'views', 'published']
const repo = createRepo({ url: process.env.DATABASE_URL })

await createApp({
  repo,
  telemetry: variant === 'telemetry' ? (await import('kilonova/otel')).openTelemetry() : undefined,
  plugins: [parseBody()],
  routes: [
    group({ security: false }, (r) => [
      r.get('/posts/:id', async (req) => {
        const post = await repo.get(Post, req.params.id)
        return post ? json(post) : status(404)
      }),
      r.get('/posts', async () =>
        json(
          await repo.all(
            from(Post)
              .where({ published: true })
              .orderBy('id', 'desc')
              .limit(20 * scale),
          ),
        ),
      ),
      r.post('/drafts', async (req) => {
        const result = await repo.insert(
          cast(Draft, { created: new Date() }, req.body, FIELDS).required(FIELDS).length('title', { min: 3, max: 200 }),
        )
        return result.ok ? json(result.value) : json({ errors: result.error.errors }, { status: 422 })
      }),
      r.post('/bulk', async () => json({ count: await repo.insertAll(Draft, times(100_000 * scale, newPost)) })),
    ]),
  ],
}).listen({ port, host })
ready()
