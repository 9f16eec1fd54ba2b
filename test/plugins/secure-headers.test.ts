import { text, view } from 'kilonova'
import { secureHeaders } from 'kilonova/plugins'
import { expect, test } from 'vitest'
import { folderWith, serve } from '../support/serve.ts'

function site(options) {
  const views = folderWith({ 'page.liquid': '{{ csp_nonce }}' })
  return serve(
    (r) => [
      r.get('/', () => view('page')),
      r.get('/crash', () => JSON.parse('{')),
      r.files('/file', 'package.json'),
      r.get('/own', () => text('', { headers: { 'X-Frame-Options': 'SAMEORIGIN' } })),
    ],
    { views, plugins: [secureHeaders(options)] },
  )
}

test.each(['/', '/crash', '/file', '/missing', '/%'])('the defaults are on %s', async (path) => {
  expect((await (await site()).get(path)).headers).toMatchObject({
    'x-frame-options': 'DENY',
    'x-content-type-options': 'nosniff',
    'referrer-policy': 'strict-origin-when-cross-origin',
    'permissions-policy': 'geolocation=(), camera=(), microphone=()',
    'x-xss-protection': '0',
  })
})

test('each can be changed or dropped, by option or by a reply', async () => {
  const { headers } = await (
    await site({
      xssProtection: '1; mode=block',
      referrerPolicy: false,
      hsts: { maxAgeSeconds: 60, includeSubDomains: true },
    })
  ).get('/own')
  expect(headers).toMatchObject({
    'x-xss-protection': '1; mode=block',
    'x-frame-options': 'SAMEORIGIN',
    'strict-transport-security': 'max-age=60; includeSubDomains',
  })
  expect(headers).not.toHaveProperty('referrer-policy')
})

test('a nonce is new for each request, and the same in policy and template', async () => {
  const { get } = await site({ csp: { defaultSrc: "'self'", 'script-src': ["'self'", '{nonce}'] } })
  const [first, second] = [await get('/'), await get('/')]
  expect(first.headers['content-security-policy']).toBe(`default-src 'self'; script-src 'self' 'nonce-${first.text}'`)
  expect(first.text).not.toBe(second.text)
  expect(() => secureHeaders({ csp: { 'default-src': ['self'] } })).toThrow('quotes')
})
