import { text } from 'kilonova'
import { forceSsl, recommended } from 'kilonova/plugins'
import { expect, test } from 'vitest'
import { serve } from '../support/serve.ts'

const routes = (r) => [r.any('/*', () => text('ok'))]

async function target(options, headers, trustProxy, path = '/a%20b?x=1') {
  const answer = await (await serve(routes, { plugins: [forceSsl(options)], trustProxy })).post(path, { headers })
  return answer.status === 308 ? answer.headers.location : answer.status
}

test('redirects with method, path and query, only to a host that is known', async () => {
  const hosts = ['example.test', 'www.example.test:8443']
  expect(await target({ hosts }, { host: 'WWW.example.test:8080' })).toBe('https://www.example.test:8443/a%20b?x=1')
  expect(await target({ hosts }, { host: 'evil.test' })).toBe('https://example.test/a%20b?x=1')
  expect(await target({}, { 'x-forwarded-host': 'evil.test' })).toBe('https://127.0.0.1/a%20b?x=1')
  expect(await target({}, { host: 'evil.test', 'x-forwarded-host': 'evil.test', 'x-forwarded-for': '192.0.2.1' })).toBe(
    400,
  )
  expect(await target({}, { 'x-forwarded-host': 'x' }, [], 'http://evil.test/')).toBe(400)
  expect(await target({}, { 'x-forwarded-host': 'example.test' }, ['127.0.0.1'])).toBe('https://example.test/a%20b?x=1')
})

test('lets through excluded paths, and HTTPS that a trusted proxy reports', async () => {
  const https = { 'x-forwarded-proto': 'https' }
  expect([
    await target({ exclude: ['/a b'] }),
    await target({}, https, ['127.0.0.1']),
    await target({}, https),
  ]).toEqual([200, 200, expect.stringContaining('https:')])
})

test('the recommended chain is in order, and redirects only in production', async () => {
  expect(recommended().map(({ name }) => name)).toEqual([
    'forceSsl',
    'secureHeaders',
    'rateLimit',
    'correlationId',
    'parseBody',
    'csrf',
    'cors',
  ])
  const answerIn = async (environment) => (await serve(routes, { environment, plugins: recommended() })).get('/')
  const headers = {
    'content-security-policy': expect.stringContaining("default-src 'self'"),
    'strict-transport-security': 'max-age=31536000',
  }
  expect([await answerIn('production'), await answerIn('development')]).toMatchObject([
    { status: 308, headers },
    { status: 200, headers },
  ])
})
