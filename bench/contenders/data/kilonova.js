import { createApp, group, json, status, view } from 'kilonova'
import { belongsTo, cast, createRepo, field, from, hasMany, schema, sql, timestamps } from 'kilonova/data'
import { parseBody } from 'kilonova/plugins'
import { host, newPost, port, ready, scale, times, variant } from '../../lib/workload.js'

const content = () => ({
  id: field.id(),
  title: field.string(),
  body: field.text(),
  views: field.integer(),
  published: field.boolean(),
})
const stamp = () => field.datetime().default(sql`now()`)
const Author = schema('authors', { id: field.id(), name: field.text(), inserted_at: stamp() })
const Post = schema('posts', {
  ...content(),
  slug: field.string().unique(),
  author_id: field.references(() => Author),
  ...timestamps(),
  author: belongsTo(() => Author, 'author_id'),
  comments: hasMany(() => Comment, 'post_id'),
})
const ofPost = () => ({ id: field.id(), post_id: field.references(() => Post) })
const Comment = schema('comments', { ...ofPost(), body: field.text(), inserted_at: stamp() })
const Edit = schema('edits', { ...ofPost(), title: field.text(), inserted_at: stamp() })
const Draft = schema('drafts', { ...content(), created: field.datetime().nullable() })
const FIELDS = ['title', 'body', 'views', 'published']
const repo = createRepo({ url: process.env.DATABASE_URL })

const latest = () =>
  from(Post)
    .where({ published: true })
    .orderBy('id', 'desc')
    .limit(20 * scale)
const orMissing = (post) => (post ? json(post) : status(404))
const titled = (changes) => changes.length('title', { min: 3, max: 200 })
const saved = (result) => (result.ok ? json(result.value) : json({ errors: result.error.errors }, { status: 422 }))

async function retitle({ params: { id }, body }) {
  const edit = titled(cast(Edit, { post_id: id }, body, ['title']).required(['title']))
  if (!edit.valid) return saved({ ok: false, error: edit })
  const result = await repo.transaction(async () => {
    await repo.updateAll(from(Post).where({ id }), { title: edit.getChange('title') })
    return repo.insert(edit)
  })
  return saved(result)
}

await createApp({
  repo,
  views: new URL('.', import.meta.url),
  telemetry: variant === 'telemetry' ? (await import('kilonova/otel')).openTelemetry() : undefined,
  plugins: [parseBody()],
  routes: [
    group({ security: false }, (r) => [
      r.get('/posts/:id', async (req) => orMissing(await repo.get(Post, req.params.id))),
      r.get('/slugs/:slug', async (req) => orMissing(await repo.getBy(Post, { slug: req.params.slug }))),
      r.get('/posts', async () => json(await repo.all(latest()))),
      r.get('/graph', async () => json(await repo.all(latest().preload('author', 'comments')))),
      r.get('/page', async () => view('posts', { title: 'Posts', posts: await repo.all(latest()) })),
      r.post('/posts/:id/edits', retitle),
      r.post('/drafts', async (req) =>
        saved(await repo.insert(titled(cast(Draft, { created: new Date() }, req.body, FIELDS).required(FIELDS)))),
      ),
      r.post('/bulk', async () => json({ count: await repo.insertAll(Draft, times(100_000 * scale, newPost)) })),
    ]),
  ],
}).listen({ port, host })
ready()
