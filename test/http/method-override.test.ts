import { group, json } from 'kilonova'
import { csrf, parseBody } from 'kilonova/plugins'
import { expect, test } from 'vitest'
import { multipart, open, rawConnection, serve } from '../support/serve.ts'

const show = (req) => json({ method: req.method, body: req.body, sizes: req.files.map(({ size }) => size) })

const site = (options) =>
  serve(
    [
      open((r) => [r.match(['GET', 'POST', 'PUT'], '/', show), r.delete('/only', show), r.post('/admin', show)]),
      group({ security: () => false }, (r) => [r.delete('/admin', show)]),
      group({ security: false, plugins: [parseBody(), csrf()] }, (r) => [r.delete('/guarded', show)]),
    ],
    { plugins: [parseBody()], methodOverride: true, ...options },
  )

test("a form is routed by its _method, through that route's own plugins and security", async () => {
  const { post } = await site()
  expect((await post('/', { form: { a: '1', _method: 'put' } })).json).toEqual({
    method: 'PUT',
    body: { a: '1' },
    sizes: [],
  })
  const statusOf = async (path) => (await post(path, { form: { _method: 'DELETE' } })).status
  expect([await statusOf('/only'), await statusOf('/admin'), await statusOf('/guarded'), await statusOf('/')]).toEqual([
    200, 401, 403, 405,
  ])
  expect(
    (
      await post('/', {
        form: [
          ['_method', 'delete'],
          ['_method', 'put'],
        ],
      })
    ).json.method,
  ).toBe('PUT')
})

test('the body arrives whole, of any size and framing', async () => {
  const { post } = await site()
  const upload = await multipart({ _method: 'PUT', f: ['a', Buffer.alloc(3_000_000)], z: 'end' })
  expect((await post('/', upload)).json).toEqual({ method: 'PUT', body: { z: 'end' }, sizes: [3_000_000] })
  const headers = { 'content-type': 'application/x-www-form-urlencoded', 'transfer-encoding': 'chunked' }
  expect((await post('/', { headers, body: 'a=1' })).json).toMatchObject({ method: 'POST', body: { a: '1' } })
  expect((await post('/', { headers, body: '' })).json.method).toBe('POST')
})

test('a _method that cannot be honoured is refused, so that the POST action does not run', async () => {
  const { post } = await site()
  const late = await multipart({ f: ['a', Buffer.alloc(2_000_000)], _method: 'PUT' })
  expect(await post('/', late)).toMatchObject({ status: 400, json: { message: expect.stringContaining('first') } })
  expect((await post('/', { form: { _method: 'GET' } })).status).toBe(400)
  expect((await post('/', { form: { _method: 'PUT' }, headers: { 'sec-fetch-site': 'cross-site' } })).status).toBe(403)
})

test('it is off by default, and never applies to JSON or a query', async () => {
  const [off, on] = [await site({ methodOverride: undefined }), await site()]
  expect((await off.post('/', { form: { _method: 'PUT' } })).json).toMatchObject({
    method: 'POST',
    body: { _method: 'PUT' },
  })
  expect((await on.post('/?_method=PUT', { json: { _method: 'PUT' } })).json.method).toBe('POST')
})

test('it does not ask for a body that is too large', async () => {
  const head = 'Expect: 100-continue\r\nContent-Type: multipart/form-data; boundary=b\r\nContent-Length: 900000000'
  const client = await rawConnection((await site()).port, `POST / HTTP/1.1\r\nHost: a\r\n${head}\r\n\r\n`)
  await expect.poll(() => client.received.slice(0, 12), { timeout: 3000 }).toBe('HTTP/1.1 413')
})

test('a large form that waits for leave to be sent is told why its _method did not count', async () => {
  const connection = await rawConnection((await site()).port)
  connection.socket.write(
    'POST /only HTTP/1.1\r\nHost: a\r\nConnection: close\r\nExpect: 100-continue\r\nContent-Type: multipart/form-data; boundary=b\r\nContent-Length: 2000000\r\n\r\n',
  )
  await expect.poll(() => connection.received).toMatch(/ 405 .*Expect/s)
})
