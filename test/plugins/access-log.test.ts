import { status, text } from 'kilonova'
import { accessLog } from 'kilonova/plugins'
import { expect, test } from 'vitest'
import { serve } from '../support/serve.ts'

test('logs each request with credentials and tokens redacted', async () => {
  const plugins = [accessLog({ headers: ['Authorization', 'cookie', 'referer', 'accept'], redact: ['ssn'] })]
  const { get, logs } = await serve((r) => [r.get('/reset/:id/:token', () => text('four'))], { plugins })
  await get('/reset/7/CANARY?author=ada&access_%74oken=CANARY&SSN=CANARY&next=%2Fa%3Fcode%3DCANARY', {
    headers: { authorization: 'CANARY', cookie: 'CANARY', referer: 'https://a.test/CANARY', accept: '*/*' },
  })
  await expect
    .poll(() => logs)
    .toMatchObject([
      {
        method: 'GET',
        path: '/reset/7/[redacted]',
        status: 200,
        bytes: 4,
        ip: '127.0.0.1',
        headers: { accept: '*/*' },
      },
    ])
  expect(logs[0].query).toContain('author=ada')
  expect(JSON.stringify(logs)).not.toContain('CANARY')
})

test('logs a request that an earlier plugin refused', async () => {
  const { get, logs } = await serve([], { plugins: [{ name: 'no', preRequest: () => status(429) }, accessLog()] })
  await get('/x')
  await expect.poll(() => logs).toMatchObject([{ path: '/x', status: 429 }])
})
