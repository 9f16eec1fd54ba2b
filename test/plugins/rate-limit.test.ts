import { text } from 'kilonova'
import { rateLimit } from 'kilonova/plugins'
import { rateLimitStoreContract } from 'kilonova/testing'
import { expect, onTestFinished, test, vi } from 'vitest'
import { MemoryCounters } from '../../src/plugins/memory-counters.ts'
import { runContract } from '../support/contract.ts'
import { serve } from '../support/serve.ts'

runContract(
  'the memory counters',
  rateLimitStoreContract(() => new MemoryCounters(100)),
)

async function limited(limits, options) {
  const server = await serve((r) => [r.any('/*', () => text('ok'))], { plugins: limits.map(rateLimit), ...options })
  async function statuses(...requests) {
    const seen = []
    for (const request of requests)
      seen.push(
        (await (typeof request === 'string' ? server.get(request) : server.get('/', { headers: request }))).status,
      )
    return seen
  }
  return { ...server, statuses }
}

test('answers 429 with Retry-After until the window ends', async () => {
  vi.useFakeTimers({ toFake: ['Date'] })
  onTestFinished(() => void vi.useRealTimers())
  const { get, statuses } = await limited([{ max: 2, windowMs: 30_000 }])
  expect(await statuses('/', '/')).toEqual([200, 200])
  expect(await get('/')).toMatchObject({ status: 429, headers: { 'retry-after': '30' } })
  vi.setSystemTime(Date.now() + 30_000)
  expect(await statuses('/')).toEqual([200])
})

test('limits stand side by side, also in one store, and no spelling gets round paths', async () => {
  const store = new MemoryCounters(100)
  const { statuses } = await limited([
    { max: 11, store },
    { max: 11, store },
    { max: 1, paths: ['/login'], store },
  ])
  expect(await statuses('/login', '/loginx')).toEqual([200, 200])
  expect(
    await statuses('/login/', '/%6Cogin', '/LOGIN', '//login', '/a/../login', '/./login', '/login?x', '/%2Flogin'),
  ).toEqual(Array(8).fill(429))
  expect(await statuses('/', '/')).toEqual([200, 429])
})

test('methods narrows what counts', async () => {
  const { statuses, post } = await limited([{ max: 1, methods: ['post'] }])
  expect([await statuses('/', '/'), (await post('/')).status, (await post('/')).status]).toEqual([[200, 200], 200, 429])
})

test('counts by address, IPv6 by subnet, and believes only trusted proxies', async () => {
  const from = (...addresses) => addresses.map((address) => ({ 'x-forwarded-for': address }))
  const clients = from(
    '192.0.2.1',
    '192.0.2.2',
    '::ffff:c000:201',
    '2001:db8::1',
    '2001:DB8:0:0:ffff::2',
    '2001:db8:0:1::1',
  )
  expect(await (await limited([{ max: 1 }], { trustProxy: ['127.0.0.1'] })).statuses(...clients)).toEqual([
    200, 200, 429, 200, 429, 200,
  ])
  expect(await (await limited([{ max: 1 }])).statuses(...clients.slice(0, 2))).toEqual([200, 429])
})

test('a key function chooses who counts, and with no key the address does', async () => {
  const { statuses } = await limited([{ max: 1, key: async (req) => req.headers.user }])
  expect(await statuses({ user: 'a' }, { user: '127.0.0.1' }, { user: 'a' }, {}, {})).toEqual([200, 200, 429, 200, 429])
})

test.each([
  [undefined, [503, 503]],
  ['allow', [200, 200]],
  ['local', [200, 429]],
])('when the store is down, %s gives %j', async (onStoreFailure, expected) => {
  const { statuses, logs } = await limited([
    { max: 1, onStoreFailure, store: { hit: () => Promise.reject(new Error('down')) } },
  ])
  expect([await statuses('/', '/'), logs.length]).toEqual([expected, 1])
})

test('a flood of keys stays bounded, and frees nobody', () => {
  const counters = new MemoryCounters(100)
  for (const key of ['guesser', 'guesser', ...Array.from({ length: 1000 }, (_, index) => `flood ${index}`)])
    counters.hit(key, 60_000)
  expect([counters.size <= 100, counters.hit('guesser', 60_000).count]).toEqual([true, 3])
})
