import { createApp, group, text } from 'kilonova'
import { expect, test } from 'vitest'
import { open, serve } from '../support/serve.ts'
import { connectSocket } from '../support/socket.ts'

test('a page and a socket share a path, each behind its own security', async () => {
  const { get, post, url } = await serve([
    open((r) => [r.get('/rooms/:id', () => text('page')), r.socket('/alone', {}), r.get('/*', () => text('rest'))]),
    group({ security: (req) => req.params.room === '1' }, (r) => [r.socket('/rooms/:room', {})]),
  ])
  expect([(await get('/rooms/2')).text, (await get('/alone')).status, (await post('/alone')).headers.allow]).toEqual([
    'page',
    426,
    'GET, HEAD',
  ])
  expect([(await connectSocket(url, '/rooms/1')).status, (await connectSocket(url, '/rooms/2')).status]).toEqual([
    101, 401,
  ])
  expect(() => createApp({ routes: [open((r) => [r.socket('/a', {}), r.socket('/a', {})])] })).toThrow(
    'KN_DUPLICATE_ROUTE',
  )
})

test('behind a proxy, a page on another port than 443 connects, and a refusal is logged with what was expected', async () => {
  const { url, logs } = await serve((r) => [r.socket('/ws', {})], { trustProxy: ['127.0.0.1'] })
  const statusWith = async (headers) =>
    (
      await connectSocket(url, '/ws', {
        origin: 'https://shop.test:8443',
        headers: { 'x-forwarded-proto': 'https', 'x-forwarded-host': 'shop.test', ...headers },
      })
    ).status
  expect([
    await statusWith({ 'x-forwarded-port': '8443' }),
    await statusWith({ host: 'shop.test:8443' }),
    logs,
  ]).toEqual([101, 101, []])
  expect(await statusWith({ 'x-forwarded-port': '443' })).toBe(403)
  expect(logs).toMatchObject([{ origin: 'https://shop.test:8443', expected: ['https://shop.test'] }])
})
