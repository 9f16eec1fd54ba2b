import { createApp, json } from 'kilonova'
import { expect, test } from 'vitest'
import { trustProxies } from '../../src/http/request/proxy.ts'
import { serve } from '../support/serve.ts'

// These addresses only ever stand in headers.
const [FORGED, CLIENT, APP, CDN] = ['192.0.2.66', '198.51.100.7', '203.0.113.1', '192.0.2.200']

test.each([
  [['fly'], [FORGED, CLIENT, APP]],
  [['heroku'], [FORGED, CLIENT]],
  [['aws-alb'], [FORGED, `${CLIENT}:50123`]],
  [
    ['fly', CDN],
    [FORGED, CLIENT, CDN, APP],
  ],
  [
    ['aws-alb', CDN],
    [FORGED, CLIENT, CDN],
  ],
])('behind %j, each client has its own address and can forge neither that nor the host', async (trustProxy, chain) => {
  const { get } = await serve((r) => [r.get('/', ({ ip, secure, host }) => json({ ip, secure, host }))], { trustProxy })
  const headers = {
    host: 'shop.test',
    'x-forwarded-for': chain.join(', '),
    'x-forwarded-proto': 'https',
    'x-forwarded-host': 'evil.test',
  }
  expect((await get('/', { headers })).json).toEqual({ ip: CLIENT, secure: true, host: 'shop.test' })
})

test('a client that reaches the app directly is no router, and one inside the network is trusted for one hop', () => {
  const ipOf = (ip, chain) => trustProxies(['heroku'])({ ip, secure: false, host: '' }, { 'x-forwarded-for': chain }).ip
  expect([ipOf(CLIENT, FORGED), ipOf('10.1.2.3', `${FORGED}, 10.9.9.9`)]).toEqual([CLIENT, '10.9.9.9'])
})

test('an unknown platform, or two, fail at boot', () => {
  expect(() => createApp({ routes: [], trustProxy: ['render'] })).toThrow('fly, heroku, aws-alb')
  expect(() => createApp({ routes: [], trustProxy: ['fly', 'heroku'] })).toThrow('Keep one')
})
