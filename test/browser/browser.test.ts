import { allow, group, html, json, redirect, status, text } from 'kilonova'
import { csrfToken, etag, recommended } from 'kilonova/plugins'
import { describe, expect, test } from 'vitest'
import { openBrowser, submit } from '../support/blog.ts'
import { folderWith, open, PNG, serve } from '../support/serve.ts'
import { services } from '../support/services.ts'

const form = async (req, action, more) =>
  html`<form method="post" action="${action}"><input type="hidden" name="_csrf_token" value="${await csrfToken(req)}">${more}<button>Send</button></form>`

async function requireUser(req) {
  const user = (await req.session()).get('user')
  return user ? allow(user) : redirect('/login')
}

/** A shop, and another site whose one page posts to the address in its query. Every name leads to this machine. */
async function shop({ more = () => [], host = '127.0.0.1', plugins = {}, keepsPages = true, ...options } = {}) {
  const other = await serve((r) => [
    r.any(
      '/',
      ({ query }) =>
        html`<h1>Other site</h1><form method="post" action="${query.to}"><input type="hidden" name="_csrf_token" value="${query.token}"><button>Send</button></form>`,
    ),
  ])
  const elsewhere = `http://localhost:${other.port}`
  const received = []
  const server = await serve(
    [
      open((r) => [
        r.get(
          '/login',
          async (req) =>
            html`<h1>Log in</h1><p>${(await req.session()).flash('notice')}</p>${await form(req, '/login')}`,
        ),
        r.post('/login', async (req) => {
          const session = await req.session()
          session.rotate()
          session.set('user', 'ada')
          return redirect('/account')
        }),
        r.get('/form', (req) => form(req, req.query.to)),
        r.post('/contact', (req) => received.push(req.body) && text('Thanks')),
        r.post('/paid', async (req) => (await req.session()).flash('notice', 'Paid') ?? redirect('/account')),
        r.post('/checkout', () => redirect(elsewhere)),
        r.get('/expire', async (req) => (await req.session()).destroy() ?? text('')),
        ...more(r),
      ]),
      group({ security: requireUser }, (r) => [
        r.get(
          '/account',
          async (req) =>
            html`<h1>Private to ${req.auth}</h1><p>${(await req.session()).flash('notice')}</p>${await form(req, '/logout')}`,
        ),
        r.post('/logout', async (req) => (await req.session()).destroy() ?? redirect('/login')),
      ]),
    ],
    {
      environment: 'development',
      plugins: recommended({
        csrf: { exclude: ['/paid', '/posts'] },
        ...(typeof plugins === 'function' ? plugins(elsewhere) : plugins),
      }),
      ...options,
    },
  )
  const args = ['--host-resolver-rules=MAP *.test 127.0.0.1', '--no-proxy-server']
  const page = await (await openBrowser({ args, keepsPages })).newPage()
  const url = `http://${host}:${server.port}`
  const logIn = () => page.goto(`${url}/login`).then(() => submit(page, 'Send'))
  /** Ends the session on the server alone, as time would. */
  async function expire() {
    const cookie = (await page.context().cookies(url)).map(({ name, value }) => `${name}=${value}`).join('; ')
    await server.get('/expire', { headers: { cookie } })
  }
  const shown = () => page.evaluate(() => document.body.textContent).catch(() => '')
  return { ...server, url, elsewhere, page, logIn, expire, shown, received }
}

describe.runIf(services.chromium)('in Chromium', () => {
  test('deleting a comment does not delete its post', async () => {
    const { page, url } = await shop({
      more: (r) => [
        r.delete('/posts/1/comments/2', () => redirect('/posts/1')),
        r.any('/posts/1', (req) => text(req.method)),
      ],
    })
    await page.goto(`${url}/login`)
    expect(await page.evaluate(async () => (await fetch('/posts/1/comments/2', { method: 'DELETE' })).text())).toBe(
      'GET',
    )
  })

  test("a parent domain's cookie does not get in the way, and a script's is read as written", async () => {
    const { page, url, logIn, shown } = await shop({
      host: 'www.shop.test',
      more: (r) => [r.get('/city', (req) => text(req.cookies.city))],
    })
    await page.goto(`${url}/city`)
    await page.evaluate(
      `document.cookie = 'session_id=${'a'.repeat(43)}; domain=shop.test'; document.cookie = 'city=Köln'`,
    )
    await logIn()
    expect(await shown()).toContain('Private to ada')
    await page.goto(`${url}/city`)
    expect(await shown()).toBe('Köln')
  })

  // Over plain HTTP to a name that is not localhost, browsers send no Sec-Fetch headers.
  describe.each(['127.0.0.1', 'shop.test'])('on %s', (host) => {
    test('a payment page posts back, and the login and the flash both survive', async () => {
      const { page, url, elsewhere, logIn, shown } = await shop({ host })
      await logIn()
      await page.goto(`${elsewhere}/?to=${url}/paid`)
      await submit(page, 'Send')
      expect(await shown()).toMatch(/Private to ada\s*Paid/)
    })

    test('an expired form goes through, or reaches the login with a word of why', async () => {
      const { page, url, logIn, expire, shown } = await shop({ host })
      await page.goto(`${url}/form?to=/contact`)
      await expire()
      await submit(page, 'Send')
      expect(await shown()).toBe('Thanks')
      await logIn()
      await expire()
      await submit(page, 'Send')
      expect(await shown()).toMatch(/Log in\s*Your session expired/)
    })

    test("another site's form gains nothing, even when its refusal is reloaded", async () => {
      const { page, url, elsewhere, get, received } = await shop({ host })
      const [, token] = /value="(.+?)"/.exec((await get('/login')).text)
      await page.goto(`${elsewhere}/?to=${url}/contact&token=${token}`)
      expect([(await submit(page, 'Send')).status(), (await page.reload()).status(), received]).toEqual([403, 403, []])
    })

    test('Back after a logout shows no private page', async () => {
      const { page, url, shown } = await shop({
        host,
        more: (r) => [
          r.get('/link', async (req) => {
            const session = await req.session()
            session.rotate()
            session.set('user', 'ada')
            return redirect('/account')
          }),
          r.post('/leave', async (req) => (await req.session()).destroy() ?? redirect('/left')),
          r.get('/left', () => html`<h1>Goodbye</h1>`),
        ],
      })
      // Chromium overlooks a change to an HttpOnly cookie if the page's own navigation set it, as a login link does.
      await page.goto(`${url}/link`)
      await page.evaluate(() => Object.assign(document.forms[0], { action: '/leave' }) && undefined)
      await submit(page, 'Send')
      await page.evaluate(() => Object.assign(document.body, { textContent: 'Logged out' }) && history.back())
      await expect.poll(shown).toMatch(/Log in|Private/)
      expect(await shown()).not.toContain('Private')
    })
  })

  test('Back shows the page, and not the JSON that its URL also gives', async () => {
    const { page, url, shown } = await shop({
      keepsPages: false, // So that Back goes to the HTTP cache.
      more: (r) => [r.get('/both', (req) => (req.wantsHtml ? html`The page` : json('The data')))],
    })
    await page.goto(`${url}/both`)
    await page.evaluate(() => fetch('/both').then((answer) => answer.text()))
    await page.goto(`${url}/login`)
    await page.evaluate(() => history.back())
    await expect.poll(shown).toMatch(/^"?The/)
    expect(await shown()).toBe('The page')
  })

  test('Back after a logout does not restore what a single-page app fetched', async () => {
    const { page, url, logIn, shown } = await shop({
      more: (r) => [
        r.files('/shell/*', folderWith({ 'index.html': '<p>Shell</p>' }), { fallback: 'index.html' }),
        r.get('/me', async (req) => text(`Hello ${(await req.session()).get('user')}`)),
      ],
    })
    await logIn()
    await page.goto(`${url}/shell/orders`)
    await page.evaluate(async () => document.body.append(await (await fetch('/me')).text()))
    expect(await shown()).toContain('ada')
    await page.goto(`${url}/expire`)
    await page.evaluate(() => history.back())
    await expect.poll(shown).toContain('Shell')
    expect(await shown()).not.toContain('ada')
  })

  test('a page that comes back as a 304 still runs its scripts', async () => {
    const headers = { etag: '"1"', 'cache-control': 'no-cache' }
    const body = (req) => html`<script nonce="${req.state.cspNonce}">document.title = 'ran'</script>`
    const { url } = await serve((r) => [r.get('/', (req) => status(200, { body: body(req), headers }))], {
      environment: 'development',
      plugins: [...recommended({ secureHeaders: { csp: { scriptSrc: '{nonce}' } } }), etag()],
    })
    const page = await (await openBrowser()).newPage()
    await page.goto(url)
    await page.reload()
    expect(await page.title()).toBe('ran')
  })

  test('a form on the page that another site posted to can be sent', async () => {
    const { page, url, elsewhere, logIn, shown } = await shop({
      more: (r) => [r.post('/posts/return', (req) => form(req, '/contact'))],
    })
    await logIn()
    await page.goto(`${elsewhere}/?to=${url}/posts/return`)
    await submit(page, 'Send')
    await page.evaluate(() => fetch('/account'))
    await submit(page, 'Send')
    expect(await shown()).toBe('Thanks')
  })

  test('a page with 120 files and 120 photos from an action loads them all', async () => {
    const images = Array.from(
      { length: 120 },
      (_, index) => html`<img src="/assets/a.png?${index}"><img src="/photo?${index}">`,
    )
    const { page, url } = await shop({
      more: (r) => [
        r.get('/', () => html`${images}`),
        r.files('/assets/*', folderWith({ 'a.png': PNG })),
        r.get('/photo', () => status(200, { body: PNG, headers: { 'content-type': 'image/png' } })),
      ],
    })
    await page.goto(url)
    expect(await page.evaluate(() => [...document.images].filter((image) => image.naturalWidth > 0).length)).toBe(240)
  })

  test('the redirect to a checkout is stopped, until the remedy in the log is followed', async () => {
    const stopped = await shop()
    await stopped.page.goto(`${stopped.url}/form?to=/checkout`)
    const refusal = stopped.page.waitForEvent('console', (message) => message.text().includes('form-action'))
    await stopped.page.evaluate(() => document.forms[0].submit())
    await refusal
    expect(stopped.logs[0].msg).toContain(`recommended({ secureHeaders: { formAction: ['${stopped.elsewhere}'] } })`)

    const { page, url, shown, logs } = await shop({
      plugins: (elsewhere) => ({ secureHeaders: { formAction: [elsewhere] } }),
    })
    await page.goto(`${url}/form?to=/checkout`)
    await submit(page, 'Send')
    expect([await shown(), logs]).toEqual([expect.stringContaining('Other site'), []])
  })

  test('a file keeps its name on the way up and down, through a form with _method', async () => {
    const name = '27" März.txt'
    const fields = html`<input type="hidden" name="_method" value="put"><label>File <input type="file" name="f"></label><button formenctype="multipart/form-data">Upload</button>`
    const { page, url, shown } = await shop({
      methodOverride: true,
      more: (r) => [
        r.get('/', (req) => form(req, '/', fields)),
        r.put('/', (req) => html`<a href="/save">${req.files[0].name}</a>`),
        r.get('/save', () => text('a', { headers: { 'content-disposition': 'attachment; filename="März 表.txt"' } })),
      ],
    })
    await page.goto(url)
    await submit(page, 'Upload', { File: { name, mimeType: 'text/plain', buffer: Buffer.from('a') } })
    expect(await shown()).toBe(name)
    const [download] = await Promise.all([page.waitForEvent('download'), page.click('a')])
    expect(download.suggestedFilename()).toBe('März 表.txt')
  })
})
