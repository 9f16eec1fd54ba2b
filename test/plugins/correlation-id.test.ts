import { text } from 'kilonova'
import { correlationId } from 'kilonova/plugins'
import { expect, test } from 'vitest'
import { serve } from '../support/serve.ts'

const UUID_V4 = /^[\da-f]{8}-[\da-f]{4}-4[\da-f]{3}-[89ab][\da-f]{3}-[\da-f]{12}$/
const routes = (r) => [
  r.get('/', (req) => {
    req.log.info('hello')
    return text(req.state.correlationId)
  }),
]

test('the id is on the request, in its logs and on every response', async () => {
  const { get, logs } = await serve(routes, { plugins: [correlationId()] })
  const { text, headers } = await get('/')
  expect(text).toMatch(UUID_V4)
  expect([headers['x-correlation-id'], logs[0].correlation_id]).toEqual([text, text])
  expect((await get('/missing')).headers['x-correlation-id']).toMatch(UUID_V4)
})

test('a well-formed incoming id is kept, under the configured names', async () => {
  const { get, logs } = await serve(routes, { plugins: [correlationId({ header: 'X-Request-Id', logKey: 'rid' })] })
  expect((await get('/', { headers: { 'x-request-id': 'abc-123' } })).headers['x-request-id']).toBe('abc-123')
  expect(logs[0].rid).toBe('abc-123')
  for (const bad of ['<script>', 'a b', 'a'.repeat(129)])
    expect((await get('/', { headers: { 'x-request-id': bad } })).text).toMatch(UUID_V4)
})
