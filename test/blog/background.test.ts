import { expect, test } from 'vitest'
import { openBrowser, registered, startBlog, submit } from '../support/blog.ts'
import { folderWith } from '../support/serve.ts'
import { services } from '../support/services.ts'
import { smtpServer } from '../support/smtp.ts'

async function commentOnAdasPost(env) {
  const [blog, browser] = await Promise.all([startBlog({ DATA_DIR: folderWith(), ...env }), openBrowser()])
  const [ada, bob] = [await registered(browser, blog.url, 'ada'), await registered(browser, blog.url, 'bob')]
  await ada.goto(`${blog.url}/mail`)
  await submit(ada, 'Save', { Address: 'ada@example.com' })
  await ada.goto(`${blog.url}/posts/new`)
  await submit(ada, 'Save', { Title: 'Fish & chips', Body: 'Text' })
  await submit(ada, 'Publish')
  await submit(ada, 'Comment', { 'Your comment': 'My own' })
  await bob.goto(`${blog.url}/posts/1`)
  await submit(bob, 'Comment', { 'Your comment': '<b>Tasty</b>' })
  return { blog, ada }
}

test.runIf(services.chromium)("an author is mailed about another's comment", { timeout: 120_000 }, async () => {
  const { url, mails } = await smtpServer()
  await commentOnAdasPost({ SMTP_URL: url, PUBLIC_URL: 'https://blog.example' })
  await expect
    .poll(() => mails)
    .toMatchObject([
      {
        recipients: ['ada@example.com'],
        subject: 'bob commented on “Fish & chips”',
        text: expect.stringMatching(/<b>Tasty<.b>.*https:..blog.example.posts.1#comments/s),
        html: expect.stringContaining('&lt;b&gt;Tasty'),
      },
    ])
})

test.runIf(services.chromium)('with no server, the mail can be read in the mailbox', { timeout: 120_000 }, async () => {
  const { blog, ada } = await commentOnAdasPost()
  await blog.waitFor(/Read it at \/_mailbox/)
  await ada.goto(`${blog.url}/_mailbox`)
  expect(await ada.frameLocator('iframe').locator('blockquote').textContent()).toBe('<b>Tasty</b>')
})

test('a draft goes live at the time that it was last given, also across a restart', { timeout: 120_000 }, async () => {
  const env = { DATA_DIR: folderWith() }
  const first = await startBlog(env)
  const inSeconds = (seconds) => new Date(Date.now() + seconds * 1000).toISOString()
  const write = (publish_at) => first.post('/api/posts', { json: { title: 'Soon', body: 'Text', publish_at } })
  await write(inSeconds(4))
  await first.put('/api/posts/1', { json: { publish_at: inSeconds(3600) } })
  expect((await write(inSeconds(5))).json).toMatchObject({ id: 2, status: 'draft' })
  await first.stop()
  const second = await startBlog(env)
  const statusOf = async (id) => (await second.get(`/api/posts/${id}`)).json.status
  await expect.poll(() => statusOf(2)).toBe('published')
  expect(await statusOf(1)).toBe('draft')
})
