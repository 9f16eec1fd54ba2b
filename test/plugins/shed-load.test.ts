import { text } from 'kilonova'
import { shedLoad } from 'kilonova/plugins'
import { expect, test } from 'vitest'
import { rawConnection, serve } from '../support/serve.ts'

test('requests behind a blocked event loop get 503, and service resumes', async () => {
  const block = () => text(Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 700))
  const { get, port } = await serve((r) => [r.get('/block', block), r.get('/*', () => text('ok'))], {
    plugins: [shedLoad({ maxDelayMs: 500, exclude: ['/live'] })],
  })
  const connection = await rawConnection(
    port,
    ['/block', '/work', '/live'].map((path) => `GET ${path} HTTP/1.1\r\nHost: a\r\n\r\n`).join(''),
  )
  await expect.poll(() => connection.received.match(/(?<=HTTP\/1.1 )\d+/g)).toEqual(['200', '503', '200'])
  await expect.poll(async () => (await get('/work')).status).toBe(200)
})
