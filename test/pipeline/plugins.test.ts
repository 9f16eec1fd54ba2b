import { createHook } from 'node:async_hooks'
import { createApp, group, json, skipRest, status, text } from 'kilonova'
import { cors, csrf, parseBody, rateLimit, recommended, secureHeaders } from 'kilonova/plugins'
import { expect, test } from 'vitest'
import { gate, open, rawConnection, serve } from '../support/serve.ts'

function tracer() {
  const calls = []
  const plugin = (name, results = {}) => {
    const hook = (phase) => () => {
      calls.push(`${name}.${phase}`)
      return results[phase]?.()
    }
    return { name, preRequest: hook('pre'), postRequest: hook('post') }
  }
  const action = () => {
    calls.push('action')
    return text('ok')
  }
  return { calls, plugin, action }
}

test('hooks run in list order around security and the action', async () => {
  const { calls, plugin, action } = tracer()
  const plugins = [plugin('a', { pre: async () => {}, post: async () => {} }), plugin('b')]
  const { get } = await serve([group({ security: () => calls.push('security') > 0 }, (r) => [r.get('/', action)])], {
    plugins,
  })
  await get('/')
  expect(calls).toEqual(['a.pre', 'b.pre', 'security', 'action', 'a.post', 'b.post'])
})

test.each([
  [{ pre: () => status(429) }, 429, ['a.pre', 'a.post', 'b.post']],
  [{ pre: async () => skipRest }, 200, ['a.pre', 'action', 'a.post', 'b.post']],
  [{ post: () => skipRest }, 200, ['a.pre', 'b.pre', 'action', 'a.post']],
  [{ post: () => text('other', { status: 202 }) }, 202, ['a.pre', 'b.pre', 'action', 'a.post', 'b.post']],
  [{ pre: () => Promise.reject(new Error('no')) }, 500, ['a.pre', 'a.post', 'b.post']],
  [{ post: () => JSON.parse('{') }, 500, ['a.pre', 'b.pre', 'action', 'a.post', 'b.post']],
  [{ pre: () => true }, 500, ['a.pre', 'a.post', 'b.post']],
])("a hook's result steers the chain: %#", async (results, expected, order) => {
  const { calls, plugin, action } = tracer()
  const { get } = await serve((r) => [r.get('/', action)], { plugins: [plugin('a', results), plugin('b')] })
  expect((await get('/')).status).toBe(expected)
  expect(calls).toEqual(order)
})

test("when a late hook fails, earlier hooks' headers stay and the reply's own go", async () => {
  const plugins = [
    { name: 'mark', postRequest: (_req, res) => void Object.assign(res.headers, { 'x-mark': '1' }) },
    { name: 'broken', postRequest: () => Promise.reject(new Error('no')) },
  ]
  const { get } = await serve((r) => [r.get('/', () => text('', { headers: { 'set-cookie': 'a=1' } }))], { plugins })
  const { status, headers } = await get('/')
  expect([status, headers['x-mark'], headers['set-cookie']]).toEqual([500, '1', undefined])
})

test('a list replaces inherited plugins, a function edits them, and global ones cover 404s', async () => {
  const { calls, plugin, action } = tracer()
  const { get } = await serve(
    [
      group({ security: false, plugins: [plugin('own')] }, (r) => [r.get('/list', action)]),
      group({ security: false, plugins: (inherited) => [...inherited, plugin('more')] }, (r) => [
        r.group({}, (r) => [r.get('/edit', action)]),
      ]),
    ],
    { plugins: [plugin('global')] },
  )
  for (const path of ['/list', '/edit', '/missing']) await get(path)
  expect(calls.filter((call) => call.endsWith('post'))).toEqual(['own.post', 'global.post', 'more.post', 'global.post'])
})

test('init runs once per app, its state reaches the hooks, and stop runs in reverse', async () => {
  const stopped = []
  const counter = (name) => ({
    name,
    init: async () => ({ count: 0 }),
    preRequest(req, state) {
      req.state[name] = ++state.count
    },
    stop: (state) => stopped.push([name, state.count]),
  })
  const plugins = [counter('a'), counter('b')]
  const routes = [
    open((r) => [r.get('/', (req) => json(req.state))]),
    group({ security: false, plugins }, (r) => [r.get('/2', (req) => json(req.state))]),
  ]
  const [first, second] = [await serve(routes, { plugins }), await serve(routes, { plugins })]
  await first.get('/')
  expect([(await first.get('/2')).json, (await second.get('/')).json]).toEqual([
    { a: 2, b: 2 },
    { a: 1, b: 1 },
  ])
  await first.app.close()
  expect(stopped).toEqual([
    ['b', 2],
    ['a', 2],
  ])
})

test('a failing init fails listen, and stops what had started', async () => {
  const stopped = []
  const app = createApp({
    routes: [],
    plugins: [
      { name: 'a', stop: () => stopped.push('a') },
      { name: 'b', init: () => Promise.reject(new Error('no key')) },
    ],
  })
  await expect(app.listen({ port: 0 })).rejects.toThrow('no key')
  expect(stopped).toEqual(['a'])
})

test('a factory that was not called fails at boot', () => {
  expect(() => createApp({ routes: [], plugins: [function cors() {}] })).toThrow('Call it: cors()')
})

test('req.signal and onFinish tell a finished request from an abandoned one', async () => {
  const outcomes = []
  const started = gate()
  const watch = {
    name: 'watch',
    preRequest: (req) => req.onFinish((outcome) => outcomes.push([outcome, req.signal.aborted])),
  }
  const slow = (req) =>
    new Promise((resolve) => started.open(req.signal.addEventListener('abort', () => resolve(text('late')))))
  const { get, port } = await serve((r) => [r.get('/', () => text('four')), r.get('/slow', slow)], { plugins: [watch] })
  await get('/')
  const { socket } = await rawConnection(port, 'GET /slow HTTP/1.1\r\nHost: a\r\n\r\n')
  await started.opened
  socket.destroy()
  await expect
    .poll(() => outcomes)
    .toMatchObject([
      [{ status: 200, bytes: 4, aborted: false }, false],
      [{ bytes: 0, aborted: true }, true],
    ])
})

test.each([
  ['text', (size) => 'x'.repeat(size)],
  ['bytes', (size) => Buffer.alloc(size)],
])('a client that leaves halfway through a body of %s has aborted, and one that stays has not', async (_, bodyOf) => {
  const outcomes = []
  const watch = { name: 'watch', preRequest: (req) => req.onFinish(({ aborted }) => outcomes.push(aborted)) }
  const { get, port } = await serve((r) => [r.get('/', () => status(200, { body: bodyOf(32_000_000) }))], {
    plugins: [watch],
  })
  await get('/')
  const { socket } = await rawConnection(port, 'GET / HTTP/1.1\r\nHost: a\r\n\r\n')
  socket.once('data', () => socket.resetAndDestroy())
  await expect.poll(() => outcomes, { timeout: 10_000 }).toEqual([false, true])
})

test('a request that awaits nothing allocates no promise', async () => {
  let promises = 0
  const hook = createHook({ init: (_id, type) => type === 'PROMISE' && promises++ })
  const plugins = [{ name: 'count', preRequest: () => void hook.enable(), postRequest: () => void hook.disable() }]
  const { get } = await serve(
    [
      group({ security: () => true }, (r) => [
        r.get('/:id', (req) => json(req.params)),
        r.get('/async', async () => json(1)),
      ]),
    ],
    { plugins },
  )
  await get('/1')
  expect(promises).toBe(0)
  await get('/async')
  expect(promises).toBeGreaterThan(0)
})

test('a second plugin that would be ignored fails at boot', async () => {
  const adding = (plugin) =>
    serve([group({ security: false, plugins: (inherited) => [...inherited, plugin] }, () => [])], {
      plugins: recommended(),
    })
  for (const plugin of [parseBody(), csrf(), secureHeaders(), cors({ origins: '*' })])
    await expect(adding(plugin)).rejects.toThrow(`${plugin.name}() is twice in group "/"`)
  await expect(adding(rateLimit())).resolves.toHaveProperty('url')
})
