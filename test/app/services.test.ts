import { createApp } from 'kilonova'
import { expect, test } from 'vitest'
import { gate, serve } from '../support/serve.ts'

const noting = (events, name, more) => ({
  start: () => events.push(`start ${name}`),
  stop: () => events.push(`stop ${name}`),
  ...more,
})

test('services start after the plugins, and stop in reverse after the last request and before the repo', async () => {
  const [events, entered, release] = [[], gate(), gate()]
  async function slow() {
    entered.open()
    await release.opened
    events.push('request')
  }
  const { app, get } = await serve((r) => [r.get('/', slow)], {
    plugins: [{ name: 'first', init: () => events.push('plugin') }],
    services: [noting(events, 'a'), noting(events, 'b')],
    repo: { close: async () => events.push('repo') },
  })
  await app.listen({ port: 0 })
  const answer = get('/')
  await entered.opened
  const closed = app.close()
  release.open()
  await Promise.all([answer, closed])
  expect(events).toEqual(['plugin', 'start a', 'start b', 'request', 'stop b', 'stop a', 'repo'])
})

test('one that fails to start stops those before it, and one that fails to stop does not', async () => {
  const events = []
  const fail = () => Promise.reject(new Error('no'))
  const services = [noting(events, 'a'), noting(events, 'b', { stop: fail }), noting(events, 'c', { start: fail })]
  await expect(serve([], { services })).rejects.toThrow('no')
  expect(events).toEqual(['start a', 'start b', 'stop a'])
})

test("a service is told the app's url, and an app that never listens starts none", async () => {
  const told = []
  const services = [{ start: ({ url, environment }) => told.push([url, environment]), stop() {} }]
  await createApp({ routes: [], services }).close()
  await serve([], { services, url: 'https://Shop.example/store/' })
  expect(told).toEqual([['https://shop.example/store', 'test']])
})

test.each([{ url: 'shop.example' }, { url: 'https://a:b@shop.example' }, { url: '' }, { services: [{}] }])(
  '%o is refused',
  (options) => {
    expect(() => createApp({ routes: [], ...options })).toThrow('KN_BAD_OPTION')
  },
)
