import { allow, group, redirect, text } from 'kilonova'
import { csrf, csrfToken, parseBody } from 'kilonova/plugins'
import { expect, test } from 'vitest'
import { cookieFrom, open, serve } from '../support/serve.ts'

const OWN_PAGE = { 'sec-fetch-site': 'same-origin', 'sec-fetch-dest': 'document' }

/** The token is from a session that has ended, and whose cookie the browser still has. */
async function site() {
  const requireUser = async (req) => ((await req.session()).get('user') ? allow(1) : redirect('/login'))
  const server = await serve(
    [
      open((r) => [
        r.get('/form', async (req) => text(await csrfToken(req))),
        r.get('/end', async (req) => (await req.session()).destroy() ?? text('ended')),
        r.get('/enter', async (req) => (await req.session()).set('user', 1) ?? text('in')),
        r.get('/login', async (req) => text((await req.session()).flash('notice') ?? '')),
        r.post('/public', () => redirect('/thanks')),
      ]),
      group({ security: requireUser }, (r) => [r.post('/private', () => text('done'))]),
    ],
    { plugins: [parseBody(), csrf()] },
  )
  const form = await server.get('/form')
  await server.get('/end', { headers: { cookie: cookieFrom(form) } })
  const submit = (path, headers, token = form.text) =>
    server.post(path, { form: { _csrf_token: token }, headers: { cookie: cookieFrom(form), ...headers } })
  return { ...server, submit }
}

test('a public form from this origin goes through, also when another tab has started a session', async () => {
  const { submit, get, url } = await site()
  for (const headers of [
    OWN_PAGE,
    { origin: url },
    { ...OWN_PAGE, cookie: '' },
    { ...OWN_PAGE, cookie: cookieFrom(await get('/form')) },
  ]) {
    const answer = await submit('/public', headers)
    expect([answer.headers.location, cookieFrom(answer)]).toEqual(['/thanks', undefined])
  }
})

test('a private one reaches the login with a word of why', async () => {
  const { submit, get } = await site()
  const answer = await submit('/private', OWN_PAGE)
  expect(answer.headers.location).toBe('/login')
  expect((await get('/login', { headers: { cookie: cookieFrom(answer) } })).text).toContain('session expired')
})

test('no request from elsewhere gains by it, nor one without a token or with a login', async () => {
  const { submit, get, url } = await site()
  for (const headers of [
    {},
    { 'sec-fetch-site': 'cross-site' },
    { 'sec-fetch-site': 'cross-site', origin: url },
    { 'sec-fetch-site': 'same-site' },
    { 'sec-fetch-site': 'none' },
    { ...OWN_PAGE, 'sec-fetch-dest': 'iframe' },
    { origin: 'null' },
    { origin: `${url}0` },
    { referer: url },
    { origin: 'http://evil.test', 'x-forwarded-host': 'evil.test' },
    { ...OWN_PAGE, cookie: cookieFrom(await get('/enter')) },
  ])
    expect([headers, (await submit('/public', headers)).status]).toEqual([headers, 403])
  expect((await submit('/public', OWN_PAGE, '')).status).toBe(403)
})

test('a form may hold the token twice, and a stale header does not spoil a good field', async () => {
  const { get, post } = await site()
  const form = await get('/form')
  const [cookie, stale] = [cookieFrom(form), (await get('/form')).text]
  const statusOf = async (tokens, more) =>
    (await post('/public', { form: tokens.map((token) => ['_csrf_token', token]), headers: { cookie, ...more } }))
      .status
  expect([
    await statusOf([form.text, form.text]),
    await statusOf([form.text], { 'x-csrf-token': stale }),
    await statusOf([stale, stale]),
  ]).toEqual([302, 302, 403])
})
