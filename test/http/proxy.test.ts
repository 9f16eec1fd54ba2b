import fc from 'fast-check'
import { createApp, json, localRedirect } from 'kilonova'
import { expect, test } from 'vitest'
import { serve } from '../support/serve.ts'

const forwarded = (ip, proto = 'https', host = 'site.test') => ({
  host: 'direct.test',
  'x-forwarded-for': ip,
  'x-forwarded-proto': proto,
  'x-forwarded-host': host,
})

test.each([
  [[], forwarded('192.0.2.1'), ['127.0.0.1', false, 'direct.test']],
  [['198.51.100.0/24'], forwarded('192.0.2.1'), ['127.0.0.1', false, 'direct.test']],
  [['127.0.0.0/8'], forwarded('192.0.2.1:4000'), ['192.0.2.1', true, 'site.test']],
  [
    ['127.0.0.1'],
    forwarded('203.0.113.9, [2001:db8::1]:80', 'https, http', 'evil.test, site.test'),
    ['2001:db8::1', false, 'site.test'],
  ],
  [
    ['127.0.0.1', '198.51.100.0/24'],
    forwarded('203.0.113.9, 192.0.2.1, 198.51.100.7', 'https, http'),
    ['192.0.2.1', true, 'site.test'],
  ],
  [['127.0.0.1'], forwarded('192.0.2.1, junk'), ['127.0.0.1', true, 'site.test']],
])('trustProxy %j: %#', async (trustProxy, headers, expected) => {
  const { get } = await serve((r) => [r.get('/', (req) => json([req.ip, req.secure, req.host]))], { trustProxy })
  expect((await get('/', { headers })).json).toEqual(expected)
})

test.each([[true], [['proxy.test']], [['127.0.0.1/33']]])('trustProxy %j fails at boot', (trustProxy) => {
  expect(() => createApp({ routes: [], trustProxy })).toThrow('trustProxy')
})

test('localRedirect never leaves the site', () => {
  expect([
    localRedirect('/a?b=//c').location,
    localRedirect(['/a']).location,
    localRedirect('https://evil.test', '/home').location,
  ]).toEqual(['/a?b=//c', '/', '/home'])
  fc.assert(
    fc.property(
      fc.string({ unit: fc.constantFrom('/', '\\', '\t', '\n', ' ', '.', '@', ':', 'evil.test', 'https:', '%2f') }),
      (target) => {
        expect(new URL(localRedirect(target).location, 'https://site.test/x').origin).toBe('https://site.test')
      },
    ),
    { seed: 1, numRuns: 2000 },
  )
})
