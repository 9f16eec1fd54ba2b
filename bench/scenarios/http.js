import assert from 'node:assert/strict'
import { answerOf } from '../lib/agree.js'
import { throughput } from '../lib/throughput.js'
import { ORIGIN } from '../lib/workload.js'

const plain = (scenario) => (options) => throughput(scenario, options)

const routers = (variant) => ({
  Kilonova: `json/kilonova ${variant}`,
  Fastify: `json/fastify ${variant}`,
  Hono: `json/hono ${variant}`,
  Express: `json/express ${variant}`,
})
export const json = plain({
  contenders: {
    ...routers('one'),
    'node:http': 'json/node',
    'Elysia on Bun': 'bun:json/elysia',
    'Kilonova on Bun': 'bun:json/kilonova',
  },
})
export function routes(options) {
  const contenders = routers('routes')
  if (options.scale > 1) delete contenders.Hono // With 10,000 of these routes, it answers 500.
  return throughput(
    { contenders, request: (_url, scale) => ({ path: `/shops${500 * scale}/north/items/42` }), grows: true },
    options,
  )
}

export const STACKS = { Kilonova: 'stack/kilonova', 'Fastify + plugins': 'stack/fastify' }
export const STACK_REQUEST = { headers: { origin: ORIGIN } }
export const stack = plain({ contenders: { ...STACKS, 'node:http': 'stack/node' }, request: () => STACK_REQUEST })

export const form = plain({
  contenders: { Kilonova: 'form/kilonova', 'Fastify + plugins': 'form/fastify' },
  async request(url) {
    const login = await fetch(`${url}/login`)
    const headers = {
      cookie: login.headers.get('set-cookie').split(';')[0],
      'content-type': 'application/x-www-form-urlencoded',
    }
    const withToken = (token) => ({
      path: '/comments',
      method: 'POST',
      headers,
      body: String(new URLSearchParams({ _csrf_token: token, text: 'Well said, and thank you!' })),
    })
    assert.equal((await answerOf(url, withToken('forged'))).status, 403)
    return withToken(await login.text())
  },
})

export const page = plain({
  contenders: {
    'Kilonova html': 'page/kilonova',
    'Fastify + Nunjucks': 'page/fastify',
    'Kilonova Liquid': 'page/kilonova liquid',
  },
  grows: true,
})
