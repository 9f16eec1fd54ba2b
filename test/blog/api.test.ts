import { describe, expect, test } from 'vitest'
import { startBlog } from '../support/blog.ts'
import { databaseForTest } from '../support/database.ts'
import { folderWith } from '../support/serve.ts'
import { services } from '../support/services.ts'

describe.each([
  ['the embedded database', true, () => ({ DATA_DIR: folderWith() })],
  ['a PostgreSQL server', services.DATABASE_URL, async () => ({ DATABASE_URL: await databaseForTest() })],
])('on %s', (_, available, database) => {
  test.runIf(available)('the API stores posts, which survive a restart', async () => {
    const env = await database()
    const blog = await startBlog(env)
    expect(/embedded database/.test(blog.output)).toBe('DATA_DIR' in env)
    expect((await blog.get('/heartbeat')).status).toBe(200)

    const first = await blog.post('/api/posts', {
      json: { title: 'First', body: 'Text', status: 'draft', user_id: 99, tags: ['B', 'a'] },
    })
    expect(first).toMatchObject({
      status: 201,
      json: { id: 1, title: 'First', body: 'Text', status: 'draft', user_id: 1, inserted_at: expect.any(String) },
    })
    expect(await blog.post('/api/posts', { json: { title: 'Hi' } })).toMatchObject({
      status: 422,
      text: `{"errors":{"title":["should be at least 3 character(s)"],"body":["can't be blank"]}}`,
    })
    expect((await blog.put('/api/posts/1', { json: { title: 'Changed' } })).json).toMatchObject({
      title: 'Changed',
      body: 'Text',
    })
    await blog.post('/api/posts/1/comments', { json: { body: 'Nice' } })
    const published = await Promise.all([1, 2].map(() => blog.post('/api/posts/1/publish')))
    expect(published.map(({ status }) => status).sort()).toEqual([200, 422])

    const posts = ['One', 'Two', 'One'].map((title) => ({ title, body: 'Imported' }))
    expect((await blog.post('/api/posts/import', { json: { posts } })).json).toEqual({ imported: 2, skipped: 1 })
    expect((await blog.post('/api/posts/import', { json: { posts } })).json).toEqual({ imported: 0, skipped: 3 })
    expect(
      (await blog.post('/api/posts/import', { json: { posts: [{ title: 'New', body: 'b' }, { title: 'Bad' }] } })).json
        .errors,
    ).toHaveProperty(['posts.1.body'])
    expect((await blog.get('/api/posts?size=2')).json).toMatchObject({
      posts: [{ title: 'Two' }, { title: 'One' }],
      total: 3,
    })
    expect((await blog.get('/api/posts?page=x')).status).toBe(422)

    expect((await blog.delete('/api/posts/2')).status).toBe(204)
    for (const id of ['2', 'abc']) {
      for (const verb of [blog.get, blog.put, blog.delete]) expect((await verb(`/api/posts/${id}`)).status).toBe(404)
    }
    expect(await blog.stop()).toBe(0)

    const again = await startBlog({ ...env, NODE_ENV: 'production', TRUST_PROXY: '127.0.0.1' })
    const headers = { 'x-forwarded-proto': 'https' }
    expect((await again.get('/api/posts', { headers })).json.posts).toHaveLength(1)
    const { json } = await again.get('/api/posts/1', { headers })
    expect(json).toMatchObject({ title: 'Changed', tags: [{ name: 'a' }, { name: 'b' }], comments: [{ body: 'Nice' }] })
    expect(json.author).toEqual({ id: 1, username: 'demo' })
    expect((await again.post('/api/posts', { headers, json: { title: 'Third', body: 'Text' } })).status).toBe(401)
  })
})
