import { connect as connectTcp } from 'node:net'
import { json, redirect, stream } from 'kilonova'
import { safeFetch } from 'kilonova/harden'
import { parseBody } from 'kilonova/plugins'
import { expect, test, vi } from 'vitest'
import { serve } from '../support/serve.ts'

// No address here is ever dialled: names go to a stand-in resolver, and every connection to the test's own server.
const PUBLIC = '93.184.216.34'

async function internet({ peer = PUBLIC, zone = {} } = {}) {
  async function* endless() {
    for (let count = 0; count < 10_000; count++) yield Buffer.alloc(65_536)
  }
  const seen = []
  const { port } = await serve(
    (r) => [
      r.any('/echo', ({ method, headers, rawBody }) =>
        json({ method, headers, body: rawBody?.toString() }, { status: 200 }),
      ),
      r.any('/to', (req) => redirect(req.query.url ?? '/to', { status: Number(req.query.status ?? 302) })),
      r.get('/endless', () => stream(endless)),
      r.get(
        '/silent',
        (req) => new Promise((resolve) => req.signal.addEventListener('abort', () => resolve(json(null)))),
      ),
    ],
    { plugins: [{ name: 'seen', preRequest: (req) => void seen.push(req.path) }, parseBody()] },
  )
  const resolve = vi.fn(async (host) => zone[host] ?? [PUBLIC])
  const connect = vi.fn(() => Object.defineProperty(connectTcp(port, '127.0.0.1'), 'remoteAddress', { value: peer }))
  return {
    seen,
    resolve,
    connect,
    fetch: (url, options) => safeFetch(url, { schemes: ['http', 'https'], resolve, connect, ...options }),
  }
}

test('fetches from the address that it checked, having asked DNS once', async () => {
  const { fetch, resolve, connect } = await internet()
  const response = await fetch('http://Site.test/echo', { method: 'put', body: 'hi', headers: { 'X-Key': '1' } })
  expect([response.url, await response.json()]).toMatchObject([
    'http://site.test/echo',
    { method: 'PUT', body: 'hi', headers: { host: 'site.test', 'x-key': '1' } },
  ])
  expect([resolve.mock.calls, connect.mock.calls]).toEqual([
    [['site.test']],
    [[{ host: 'site.test', addresses: [PUBLIC], port: 80 }]],
  ])
})

test.each([
  '127.0.0.1',
  '127.1',
  '2130706433',
  '0x7f.0.0.1',
  '0177.0.0.01',
  '①②⑦.0.0.1',
  '127.0.0.1.',
  '%31%32%37.0.0.1',
  '0',
  '10.1.2.3',
  '172.16.0.1',
  '192.168.1.1',
  '169.254.169.254',
  '100.64.0.1',
  '168.63.129.16',
  '192.0.0.192',
  '198.18.0.1',
  '203.0.113.1',
  '224.0.0.1',
  '255.255.255.255',
  '[::1]',
  '[::]',
  '[0:0:0:0:0:ffff:7f00:1]',
  '[::ffff:10.0.0.1]',
  '[::127.0.0.1]',
  '[64:ff9b::a00:1]',
  '[2002:a00:1::]',
  '[2001::1]',
  '[fe80::1]',
  '[fd00:ec2::254]',
  '[fec0::1]',
  '[ff02::1]',
  '[2001:db8::1]',
])('refuses %s, directly and by redirect', async (host) => {
  const { fetch, connect } = await internet()
  await expect(fetch(`http://${host}/`)).rejects.toThrow('not on the public internet')
  await expect(fetch(`http://site.test/to?url=${encodeURIComponent(`http://${host}/`)}`)).rejects.toThrow(
    'not on the public internet',
  )
  expect(connect.mock.calls.map(([{ host }]) => host)).toEqual(['site.test'])
})

test('refuses a name with any special address, and a connection that lands on one', async () => {
  const { fetch, connect } = await internet({ zone: { 'mixed.test': [PUBLIC, '10.0.0.1'], 'none.test': [] } })
  for (const host of ['mixed.test', 'none.test'])
    await expect(fetch(`http://${host}/`)).rejects.toThrow('KN_UNSAFE_URL')
  const rebound = await internet({ peer: '127.0.0.1' })
  await expect(rebound.fetch('http://site.test/echo')).rejects.toThrow('did not lead to the public internet')
  expect([connect.mock.calls, rebound.seen]).toEqual([[], []])
})

test.each([
  ['http://site.test/', { schemes: undefined }, 'must be https'],
  ['file:///etc/passwd', {}, 'scheme'],
  ['http://a:b@site.test/', {}, 'password'],
  ['http://site.test:6379/', {}, 'allowed hosts'],
  ['http://site.test.evil.test/', { hosts: ['site.test'] }, 'allowed hosts'],
  ['http://site.test/to?url=http://other.test/', { hosts: ['site.test'] }, 'allowed hosts'],
  ['http://site.test/to', { maxRedirects: 2 }, 'more than 2 redirects'],
  ['http://site.test/endless', { maxBytes: 1000 }, 'KN_TOO_LARGE'],
  ['http://site.test/silent', { timeoutMs: 100 }, 'KN_TIMEOUT'],
  ['http://site.test/', { timeoutMs: 20, resolve: () => new Promise(() => {}) }, 'KN_TIMEOUT'],
  ['https://site.test/', {}, 'KN_FETCH'],
  [['http://site.test/'], {}, 'not a URL'],
])('refuses %s with %j', async (url, options, message) => {
  await expect((await internet()).fetch(url, options)).rejects.toThrow(message)
})

test("a redirect keeps credentials within their origin, and follows HTTP's rules on methods", async () => {
  const { fetch } = await internet()
  const follow = async (query) =>
    (
      await fetch(`http://site.test/to?${query}`, { method: 'POST', body: 'hi', headers: { 'x-api-key': 'CANARY' } })
    ).json()
  expect(await follow('url=/echo&status=307')).toMatchObject({
    method: 'POST',
    body: 'hi',
    headers: { 'x-api-key': 'CANARY' },
  })
  expect(await follow('url=http://other.test/echo')).toEqual({
    method: 'GET',
    headers: expect.not.objectContaining({ 'x-api-key': 'CANARY' }),
  })
})

test('a body has a length, whatever the method', async () => {
  const response = await (await internet()).fetch('http://site.test/echo', { method: 'DELETE', body: 'é' })
  expect(await response.json()).toMatchObject({ body: 'é', headers: { 'content-length': '2' } })
})
