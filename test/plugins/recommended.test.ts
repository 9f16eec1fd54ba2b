import { json, redirect, status, text } from 'kilonova'
import { rateLimit, recommended } from 'kilonova/plugins'
import { describe, expect, test } from 'vitest'
import { issue } from '../support/certificate.ts'
import { folderWith, PNG, serve } from '../support/serve.ts'
import { services } from '../support/services.ts'

test('false leaves any member out', async () => {
  const names = (options) => recommended(options).map(({ name }) => name)
  for (const name of names()) expect(names({ [name]: false })).toEqual(names().filter((other) => other !== name))
  const { get } = await serve((r) => [r.get('/', () => text('plain'))], {
    environment: 'production',
    plugins: recommended({ forceSsl: false }),
  })
  expect((await get('/')).text).toBe('plain')
})

test.runIf(services.openssl)(
  "the redirect to HTTPS names the app's own port, unless the ports are mapped",
  async () => {
    const { app, get, port } = await serve([], {
      environment: 'production',
      plugins: recommended({ forceSsl: { hosts: ['127.0.0.1', 'shop.test'] } }),
    })
    const tls = await app.listen({ port: 0, tls: issue('own') })
    const target = async (host) => (await get('/a?b', { headers: host && { host } })).headers.location
    expect([await target(), await target(`shop.test:${port}`), await target('shop.test')]).toEqual([
      `${tls.url}/a?b`,
      `https://shop.test:${tls.port}/a?b`,
      'https://shop.test/a?b',
    ])
  },
)

describe('assets and the rate limit', () => {
  const IMAGE = { 'sec-fetch-dest': 'image' }
  async function site(plugins) {
    const { get } = await serve(
      (r) => [
        r.files('/assets/*', folderWith({ 'a.png': PNG })),
        r.get('/photo', () => status(200, { body: PNG, headers: { 'content-type': 'image/png' } })),
        r.get('/avatar', () => redirect('/assets/a.png')),
        r.get('/', () => json('page')),
      ],
      { plugins },
    )
    return async (count, path, headers) => {
      let passed = 0
      for (let index = 0; index < count; index++) passed += (await get(path, { headers })).status === 429 ? 0 : 1
      return passed
    }
  }

  test("files and a page's images do not use up the limit", async () => {
    const passing = await site(recommended({ rateLimit: { max: 3 } }))
    expect([await passing(10, '/assets/a.png'), await passing(10, '/photo', IMAGE), await passing(10, '/')]).toEqual([
      10, 10, 3,
    ])
  })

  test('claiming to ask for an image at most doubles it', async () => {
    expect(await (await site(recommended({ rateLimit: { max: 3 } })))(20, '/', IMAGE)).toBe(6)
  })

  test.each(['/avatar', '/assets/gone.png', '/gone.png'])('images at %s lock no one out', async (path) => {
    const passing = await site(recommended({ rateLimit: { max: 3 } }))
    expect([await passing(10, path, IMAGE), await passing(10, '/')]).toEqual([10, 3])
  })

  test('assets have a limit of their own, and a limit that names them counts them', async () => {
    expect(await (await site([rateLimit({ max: 3, maxAssets: 5 })]))(20, '/assets/a.png')).toBe(8)
    expect(await (await site([rateLimit({ max: 3 })]))(20, '/assets/a.png')).toBe(3)
    expect(await (await site(recommended({ rateLimit: { max: 3, paths: ['/assets'] } })))(20, '/assets/a.png')).toBe(3)
  })
})

describe('a form that is redirected to another site', () => {
  async function warnings(target, secureHeaders, headers = { 'sec-fetch-mode': 'navigate' }) {
    const { post, get, logs } = await serve(
      (r) => [r.post('/', () => redirect(target)), r.get('/on', () => redirect('https://pay.test/s/token'))],
      { plugins: recommended({ csrf: false, secureHeaders }) },
    )
    await post('/', { form: {}, headers })
    await get('/on')
    return logs.map(({ msg }) => msg)
  }

  test.each(['https://pay.test/s/token', '//pay.test/s/token', '/on'])(
    'is explained in the log: %s',
    async (target) => {
      expect(await warnings(target)).toEqual([
        expect.stringMatching(/form-action.*formAction: \['https?:\/\/pay\.test'\] } }\)$/),
      ])
    },
  )

  test.each([
    ['/home', undefined, undefined],
    ['https://pay.test/s', { formAction: ['https://pay.test'] }, undefined],
    ['https://eu.pay.test/s', { formAction: ['*.pay.test'] }, undefined],
    ['https://pay.test/s', { csp: "default-src 'self'" }, undefined],
    ['https://pay.test/s', undefined, { 'sec-fetch-mode': 'cors' }],
  ])('is not, where the browser follows it: %#', async (target, options, headers) => {
    expect(await warnings(target, options, headers)).toEqual([])
  })
})
