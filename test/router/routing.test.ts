import fc from 'fast-check'
import { createApp, group, json, text } from 'kilonova'
import { describe, expect, test } from 'vitest'
import { decodePath } from '../../src/http/request/path.ts'
import { parsePattern } from '../../src/router/pattern.ts'
import { RouteTree } from '../../src/router/tree.ts'
import { open, rawConnection, serve } from '../support/serve.ts'

const says = (word) => () => text(word)
const params = (req) => json(req.params)

describe('matching', () => {
  test('static beats parameter beats wildcard, with backtracking', async () => {
    const { get, post } = await serve((r) => [
      r.get('/a/*', says('wildcard')),
      r.get('/a/:x', says('param')),
      r.get('/a/b', says('static')),
      r.get('/a/b/c', says('deep static')),
      r.get('/a/:x/d', says('deep param')),
      r.post('/a/:x', says('post')),
    ])
    const answers = await Promise.all(['/a/b', '/a/z', '/a/b/c', '/a/b/d', '/a/b/e', '/a'].map((path) => get(path)))
    expect(answers.map((answer) => answer.text)).toEqual([
      'static',
      'param',
      'deep static',
      'deep param',
      'wildcard',
      'wildcard',
    ])
    expect((await post('/a/b')).text).toBe('post')
  })

  test('splits the path, then decodes it once', async () => {
    const { get, port } = await serve((r) => [
      r.get('/u/:name', params),
      r.get('/café', says('coffee')),
      r.get('/w/*', params),
    ])
    expect((await get('/u/a%2Fb')).json).toEqual({ name: 'a/b' })
    expect((await get('/u/%2541')).json).toEqual({ name: '%41' })
    expect((await get('/u/%E9')).status).toBe(400)
    expect((await get('/u/%')).status).toBe(400)
    expect((await get('/caf%C3%A9')).text).toBe('coffee')
    expect((await get('/caf%c3%a9')).text).toBe('coffee')
    expect((await get('/w/a/b%20c?x=1')).json).toEqual({ '*': 'a/b c' })
    const absolute = await rawConnection(port, 'GET http://example.test/u/x HTTP/1.1\r\nHost: a\r\n\r\n')
    await expect.poll(() => absolute.received).toContain('{"name":"x"}')
  })

  test('ignores one final slash, and gives no parameter an empty segment', async () => {
    const { get } = await serve((r) => [r.get('/posts', says('list')), r.get('/posts/:id/edit', params)])
    expect((await get('/posts/')).text).toBe('list')
    for (const path of ['/posts//edit', '//posts', '/posts//', '/Posts']) expect((await get(path)).status).toBe(404)
  })

  test('takes one method, several or any, and answers 405 with Allow', async () => {
    const {
      get,
      put,
      delete: remove,
    } = await serve((r) => [
      r.match(['GET', 'POST'], '/login', (req) => text(req.method)),
      r.patch('/:page', says('patch')),
      r.any('/any/x', says('any')),
      r.get('/any/x', says('get')),
    ])
    expect((await get('/login')).text).toBe('GET')
    expect(await put('/login')).toMatchObject({ status: 405, headers: { allow: 'GET, HEAD, PATCH, POST' } })
    expect((await remove('/any/x')).text).toBe('any')
    expect((await get('/any/x')).text).toBe('get')
  })

  test("HEAD gets GET's headers and no body", async () => {
    const { head } = await serve((r) => [r.get('/', () => text('héllo', { headers: { 'X-Own': '1' } }))])
    expect(await head('/')).toMatchObject({ status: 200, text: '', headers: { 'content-length': '6', 'x-own': '1' } })
  })

  test('agrees with a search through every route', () => {
    const segments = (...choices) => fc.array(fc.constantFrom(...choices), { maxLength: 4 })
    const pattern = fc
      .tuple(segments('a', 'b', ':'), fc.boolean())
      .map(([parts, open]) => (open ? [...parts, '*'] : parts))
    const fits = (parts, path) =>
      (parts.at(-1) === '*' ? path.length >= parts.length - 1 : path.length === parts.length) &&
      parts.every((part, index) => part === '*' || part === ':' || part === path[index])
    const rank = (parts) => parts.map((part) => (part === '*' ? 2 : part === ':' ? 1 : 0)).join('')
    fc.assert(
      fc.property(fc.array(pattern, { maxLength: 12 }), segments('a', 'b', 'c'), (patterns, path) => {
        const tree = new RouteTree()
        for (const parts of patterns) {
          tree.set(
            'GET',
            parsePattern(`/${parts.map((part, index) => (part === ':' ? `:p${index}` : part)).join('/')}`),
            parts,
          )
        }
        const [best] = patterns.filter((parts) => fits(parts, path)).sort((a, b) => rank(a).localeCompare(rank(b)))
        expect(tree.find('GET', path)).toEqual(best)
      }),
      { seed: 1, numRuns: 500 },
    )
  })

  test('any text survives as a path segment', () => {
    fc.assert(
      fc.property(fc.array(fc.string({ unit: 'binary', minLength: 1 })), (segments) => {
        expect(decodePath(`/${segments.map(encodeURIComponent).join('/')}`)).toEqual(segments)
      }),
      { seed: 1 },
    )
  })
})

describe('groups', () => {
  test("nest, and mount another application's groups under a prefix", async () => {
    const shop = [
      group({ prefix: '/items', security: false }, (r) => [r.get('/:id', params), r.get('/', says('items'))]),
    ]
    const { get } = await serve([
      group({ prefix: '/t/:tenant', security: false }, (r) => [r.group({ prefix: '/shop/' }, () => shop)]),
      ...shop,
    ])
    expect((await get('/t/acme/shop/items/7')).json).toEqual({ tenant: 'acme', id: '7' })
    expect((await get('/t/acme/shop/items')).text).toBe('items')
    expect((await get('/items/7')).json).toEqual({ id: '7' })
  })

  test.each([
    ['development', 200],
    ['production', 404],
    ['staging', 404],
  ])('are chosen by environment: %s', async (environment, expected) => {
    const routes = (chosen) => (chosen === 'production' ? [] : [open((r) => [r.get('/debug', says('on'))])])
    const { get } = await serve([], { environment, routes })
    expect((await get('/debug')).status).toBe(expected)
  })

  test('addRoutes adds to and replaces routes on a running app, all or nothing', async () => {
    const { app, get } = await serve((r) => [r.get('/a/:id', says('old')), r.get('/keep', says('kept'))])
    await app.addRoutes([open((r) => [r.get('/a/:slug', params), r.get('/b', says('new'))])])
    expect((await get('/a/1')).json).toEqual({ slug: '1' })
    expect([(await get('/b')).text, (await get('/keep')).text]).toEqual(['new', 'kept'])
    await expect(app.addRoutes([open((r) => [r.get('/c', says('c')), r.get('bad', says('x'))])])).rejects.toThrow(
      '"bad"',
    )
    expect((await get('/c')).status).toBe(404)
  })
})

test.each([
  [(r) => [r.get('/a/:x', params), r.get('/a/:y', params)], /KN_DUPLICATE_ROUTE: GET \/a\/:y .* GET \/a\/:x/],
  [(r) => [r.get('/a', params), r.match(['POST', 'GET'], '/a/', params)], /KN_DUPLICATE_ROUTE: GET \/a/],
  [(r) => [r.status(404, params), r.status(404, params)], /r.status\(404\).*twice/],
  [(r) => [r.get('posts', params)], /"posts" must start with/],
  [(r) => [r.get('/a/*/b', params)], /"\/a\/\*\/b" has a "\*"/],
  [(r) => [r.get('/a/:', params)], /"\/a\/:" has the parameter/],
  [(r) => [r.get('/:id/:id', params)], /":id" twice/],
  [(r) => [r.get('/a//b', params)], /"\/a\/\/b" has an empty/],
  [(r) => [r.get('/a/:id?', params)], /"\/a\/:id\?" has a "\?"/],
  [(r) => [r.get('/a', undefined)], /action of "\/a" is undefined/],
  [(r) => [r.match(['get'], '/a', params)], /unknown method "get"/],
  [(r) => [[r.get('/a', params)]], /holds an array/],
  [() => undefined, /must return an array/],
])('a mistake in the routes fails at boot: %#', (routes, message) => {
  expect(() => createApp({ routes: [open(routes)] })).toThrow(message)
})

test('a misspelt option fails at boot', () => {
  expect(() => createApp({ routes: [], plugin: [] })).toThrow('no option "plugin"')
  expect(() => createApp({ routes: [], limits: { maxFields: 0 } })).toThrow('limits.maxFields must be a whole number')
})
