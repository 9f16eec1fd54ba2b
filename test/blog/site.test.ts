import { join } from 'node:path'
import { html } from 'kilonova'
import { sql } from 'kilonova/data'
import { expect, test } from 'vitest'
import { openBrowser, PASSWORD, registered, startBlog, submit } from '../support/blog.ts'
import { databaseForTest, repoForTest } from '../support/database.ts'
import { folderWith, PNG, serve } from '../support/serve.ts'
import { services } from '../support/services.ts'

const SCRIPT = '<script>window.ran = 1</script><img src=x onerror="window.ran = 1">'

/** Set SCREENSHOTS to a folder to keep pictures of the journey. */
const shoot = (page, name) =>
  process.env.SCREENSHOTS && page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`), fullPage: true })

test.runIf(services.chromium)('the whole journey, in a browser', { timeout: 180_000 }, async () => {
  const blog = await startBlog({ DATA_DIR: folderWith() })
  const browser = await openBrowser()
  const page = await (await browser.newContext({ viewport: { width: 900, height: 600 } })).newPage()
  const violations = []
  page.on('console', (message) => message.text().includes('Content Security Policy') && violations.push(message.text()))
  const sessionId = async () => (await page.context().cookies()).find(({ name }) => name === 'session_id')?.value

  const front = await page.goto(blog.url)
  expect([front.headers()['content-security-policy'], await sessionId()]).toEqual([
    expect.stringContaining("default-src 'self'"),
    undefined,
  ])

  await page.goto(`${blog.url}/register`)
  await submit(page, 'Register', { Username: 'demo', Password: PASSWORD })
  expect([
    await page.textContent('.error'),
    await page.inputValue('#username'),
    await page.inputValue('#password'),
  ]).toEqual(['Username has already been taken.', 'demo', ''])
  await submit(page, 'Register', { Username: 'ada', Password: PASSWORD })
  await submit(page, 'Log out')

  await page.goto(`${blog.url}/posts/new`)
  const anonymous = await sessionId()
  expect((await submit(page, 'Log in', { Username: 'ada', Password: 'wrong' })).status()).toBe(422)
  await shoot(page, 'login')
  await submit(page, 'Log in', { Password: PASSWORD })
  expect([page.url(), (await sessionId()) === anonymous]).toEqual([`${blog.url}/posts/new`, false])

  await submit(page, 'Save', {
    Title: 'Hi',
    Body: '\nKept </textarea> as typed',
    Tags: 'Stars, gold',
    Cover: { name: 'a.png', mimeType: 'image/png', buffer: Buffer.from(SCRIPT) },
  })
  expect(await page.locator('.error').allTextContents()).toEqual([
    'Title should be at least 3 character(s).',
    'Cover must be a PNG, JPEG, GIF or WebP image.',
  ])
  expect([await page.inputValue('#body'), await page.inputValue('#tags')]).toEqual([
    '\nKept </textarea> as typed',
    'Stars, gold',
  ])
  await shoot(page, 'form')
  await submit(page, 'Save', { Title: 'First light', Cover: { name: 'a.png', mimeType: 'image/png', buffer: PNG } })
  expect(await page.locator('.cover').evaluate((image) => image.decode().then(() => image.naturalWidth))).toBe(1)
  expect([(await blog.get('/posts/1')).status, (await blog.get('/posts/1/cover')).status]).toEqual([404, 404])

  await page.getByRole('link', { name: 'Edit' }).click()
  await submit(page, 'Save', { Title: SCRIPT })
  await submit(page, 'Publish')
  expect([await page.textContent('.notice'), await page.locator('.tag').allTextContents()]).toEqual([
    'Published.',
    ['#gold', '#stars'],
  ])
  expect((await submit(page, 'Comment')).status()).toBe(422)
  await submit(page, 'Comment', { 'Your comment': SCRIPT })
  expect([
    await page.textContent('h1'),
    await page.textContent('#comments .prose'),
    await page.evaluate('window.ran'),
  ]).toEqual([SCRIPT, SCRIPT, undefined])
  await shoot(page, 'post')

  await page.setViewportSize({ width: 360, height: 640 })
  for (const path of ['/posts/1', '/posts/1/edit', '/']) {
    await page.goto(blog.url + path)
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(360)
  }
  await shoot(page, 'phone')

  // Another port is another origin but the same site, so the cookie is sent and only the token stands in the way.
  const other = await serve((r) => [
    r.get('/', () => html`<form method="post" action="${blog.url}/posts/1/delete"><button>Win</button></form>`),
  ])
  await page.goto(other.url)
  expect([(await submit(page, 'Win')).status(), (await blog.get('/posts/1')).status]).toEqual([403, 200])

  const bob = await registered(browser, blog.url, 'bob')
  expect((await bob.goto(`${blog.url}/posts/1/edit`)).status()).toBe(403)
  await bob.goto(`${blog.url}/token`)
  await submit(bob, 'Make a new token')
  const headers = { authorization: (await bob.textContent('code')).replace('Authorization: ', '') }
  expect((await blog.post('/api/posts', { headers, json: { title: 'By token', body: 'b' } })).status).toBe(201)
  expect((await blog.delete('/api/posts/1', { headers })).status).toBe(403)
  expect((await blog.get('/api/posts', { headers: { authorization: 'Bearer wrong' } })).status).toBe(401)

  await bob.goto(`${blog.url}/nowhere`)
  expect([await bob.textContent('h1'), (await blog.get('/nowhere')).json.error, violations]).toEqual([
    'Not found',
    'Not found',
    [],
  ])
})

test.runIf(services.DATABASE_URL)(
  'in production, plain HTTP is redirected, and a crash gets the custom page or JSON',
  async () => {
    const url = await databaseForTest()
    const blog = await startBlog({
      DATABASE_URL: url,
      NODE_ENV: 'production',
      TRUST_PROXY: '127.0.0.1',
      HOSTS: 'blog.test',
    })
    expect([(await blog.get('/login')).headers.location, (await blog.get('/heartbeat')).status]).toEqual([
      'https://blog.test/login',
      200,
    ])
    await repoForTest({ url }).query(sql`drop table posts cascade`)
    const crash = (accept) => blog.get('/', { headers: { 'x-forwarded-proto': 'https', accept } })
    expect(await crash('text/html')).toMatchObject({
      status: 500,
      text: expect.stringContaining('<h1>Something went wrong'),
    })
    expect((await crash('*/*')).json).toEqual({
      error: 'Something went wrong',
      message: 'The fault is ours. Please try again.',
    })
  },
)
