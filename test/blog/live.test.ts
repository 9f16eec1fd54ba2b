import { describe, expect, test } from 'vitest'
import { openBrowser, PASSWORD, registered, startBlog, submit } from '../support/blog.ts'
import { ownPostgres, ownRedis } from '../support/database.ts'
import { cookieFrom, folderWith } from '../support/serve.ts'
import { services } from '../support/services.ts'
import { connectSocket } from '../support/socket.ts'

test.runIf(services.chromium)('posts and comments appear live in another tab', { timeout: 120_000 }, async () => {
  const blog = await startBlog({ DATA_DIR: folderWith() })
  const echo = await connectSocket(blog.url, '/ws')
  echo.ws.send('x')
  await expect.poll(() => echo.messages).toEqual(['Echo: x'])

  const writer = await registered(await openBrowser(), blog.url, 'ada')
  const reader = await writer.context().newPage()
  const watch = (path) => reader.goto(blog.url + path).then(() => reader.waitForSelector('.connected'))
  await watch('/')
  await writer.goto(`${blog.url}/posts/new`)
  await submit(writer, 'Save', { Title: '<b>Live</b>', Body: 'Text' })
  expect(await (await connectSocket(blog.url, '/posts/1/live')).closed).toBe(4404)
  await submit(writer, 'Publish')
  expect(await reader.textContent('#posts h2')).toBe('<b>Live</b>')

  await watch('/posts/1')
  await submit(writer, 'Comment', { 'Your comment': '<i>Seen</i>' })
  expect(await reader.textContent('#comments .prose')).toBe('<i>Seen</i>')
})

describe.runIf(services.initdb && services['redis-server'])('two processes on one PostgreSQL', () => {
  test.each(['with Redis', 'without Redis'])(
    '%s share logins, limits and comments, also after a restart',
    { timeout: 120_000 },
    async (mode) => {
      const postgres = await ownPostgres()
      const redis = mode === 'with Redis' ? await ownRedis() : undefined
      const env = { DATABASE_URL: postgres.url, ...(redis && { REDIS_URL: redis.url }) }
      const [one, two] = await Promise.all([startBlog(env), startBlog(env)])

      const form = await one.get('/register')
      const token = (page) => /name="_csrf_token" value="([^"]+)"/.exec(page.text)[1]
      const cookie = cookieFrom(
        await two.post('/register', {
          headers: { cookie: cookieFrom(form) },
          form: { _csrf_token: token(form), username: 'ada', password: PASSWORD },
        }),
      )
      expect((await one.get('/', { headers: { cookie } })).text).toContain('Log out')

      const attempts = []
      for (const blog of [one, two, one, two, one, two]) attempts.push((await blog.post('/login')).status)
      expect(attempts).toEqual([403, 403, 403, 403, 403, 429])

      await one.post('/api/posts', { json: { title: 'Shared', body: 'Text', status: 'published' } })
      const { messages } = await connectSocket(two.url, '/posts/1/live')
      await expect.poll(() => messages).toHaveLength(1)
      const comment = (body) => one.post('/api/posts/1/comments', { json: { body } })
      await comment('before')
      await expect.poll(() => messages.at(-1)).toContain('before')

      await (redis ?? postgres).stop()
      expect((await one.get('/', { headers: { cookie } })).status).toBe(503)
      await (redis ?? postgres).start()
      await expect.poll(() => comment('after').then(() => messages.at(-1)), { interval: 200 }).toContain('after')
    },
  )
})
