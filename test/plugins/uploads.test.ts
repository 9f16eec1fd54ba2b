import { readdirSync, readFileSync, statSync } from 'node:fs'
import { json, sendUpload } from 'kilonova'
import { parseBody } from 'kilonova/plugins'
import { expect, test } from 'vitest'
import { folderWith, multipart, PNG, rawConnection, serve } from '../support/serve.ts'

async function site(uploads = {}, options = {}) {
  const folder = folderWith()
  const describe = (file) => ({
    ...file,
    content: readFileSync(file.path, 'base64'),
    mode: statSync(file.path).mode & 0o777,
  })
  const server = await serve(
    (r) => [
      r.post('/', (req) => json({ body: req.body, files: req.files.map(describe) })),
      r.post('/crash', () => JSON.parse('{')),
      r.post('/back', (req) => sendUpload(req.files[0])),
    ],
    { plugins: [parseBody({ uploads: uploads && { folder, ...uploads }, ...options })] },
  )
  async function upload(fields, path = '/', headers = {}) {
    const sent = fields.body ? fields : await multipart(fields)
    const answer = await server.post(path, {
      ...sent,
      headers: { ...sent.headers, connection: 'keep-alive', ...headers },
    })
    await expect.poll(() => readdirSync(folder)).toEqual([])
    return answer
  }
  return { ...server, folder, upload }
}

const byHand = (body) => ({
  headers: { 'content-type': 'multipart/form-data; boundary=b' },
  body: Buffer.from(body, 'latin1'),
})
const part = (disposition, content) => `--b\r\nContent-Disposition: form-data; ${disposition}\r\n\r\n${content}\r\n`

test('files go to private temporary files, typed by content, and are removed', async () => {
  const { upload, folder } = await site()
  const { json } = await upload([
    ['tag', 'é'],
    ['cv', ['résumé.pdf', '%PDF-1.7 text']],
    ['tag', 'b'],
    ['pic', ['../../x.txt', PNG]],
    ['note', ['BM.png', Buffer.from('BMW;café', 'latin1')]],
  ])
  expect(json.body).toEqual({ tag: ['é', 'b'] })
  expect(json.files).toMatchObject([
    {
      field: 'cv',
      name: 'résumé.pdf',
      type: 'application/pdf',
      size: 13,
      path: expect.stringContaining(`${folder}/.kilonova-upload-`),
      mode: 0o600,
    },
    { name: 'x.txt', type: 'image/png', content: PNG.toString('base64') },
    { type: 'text/plain' },
  ])
})

test('a file input left empty is no file, and an empty file is one', async () => {
  const { json } = await (await site()).upload(
    byHand(`${part('name="a"; filename=""', '')}${part('name="b"; filename="empty"', '')}--b--\r\n`),
  )
  expect(json).toMatchObject({ body: {}, files: [{ field: 'b', size: 0 }] })
})

test.each([
  [{ types: ['image/*'] }, { f: ['a.png', '<script>alert(1)</script>'] }, 415, 'text/plain'],
  [{ types: ['image/*'] }, { f: ['a.png', `<svg>${' '.repeat(100_000)}`] }, 415, 'image/*'],
  [{ maxFiles: 1 }, { a: ['a', 'a'], b: ['b', 'b'] }, 413, 'uploads.maxFiles'],
  [{ maxFileBytes: 1000 }, { a: ['a', 'a'], f: ['a', Buffer.alloc(500_000)] }, 413, 'uploads.maxFileBytes'],
  [{ maxBytes: 1000 }, { f: ['a', Buffer.alloc(500_000)] }, 413, 'uploads.maxBytes'],
  [{}, { text: 'a'.repeat(2 << 20) }, 413, '(maxBytes)'],
  [{}, Array(11).fill(['a', '']), 400, 'maxFields'],
  [{}, byHand(`${part('name="a"', '\xe9')}--b--\r\n`), 400, 'UTF-8'],
  [{}, byHand(part('name="a"; filename="a"', 'never ends')), 400, 'malformed'],
  [{}, byHand('no parts'), 400, 'malformed'],
  [{}, { headers: { 'content-type': 'multipart/form-data' }, body: 'x' }, 400, 'boundary'],
  [false, { a: 'b' }, 415, 'not accepted'],
])('a refusal names its cause and leaves no file: %#', async (uploads, fields, status, cause) => {
  const { upload, logs } = await site(uploads, { maxFields: 10 })
  for (const headers of [{}, { 'transfer-encoding': 'chunked' }]) {
    expect(await upload(fields, '/', headers)).toMatchObject({
      status,
      json: { message: expect.stringContaining(cause) },
    })
  }
  expect(logs).toEqual([])
})

test('files are removed after a crash, and when the client vanishes halfway', async () => {
  const { upload, port, folder } = await site()
  expect((await upload({ f: ['a', PNG] }, '/crash')).status).toBe(500)
  const { socket } = await rawConnection(
    port,
    `POST / HTTP/1.1\r\nHost: a\r\nContent-Type: multipart/form-data; boundary=b\r\nContent-Length: 99999\r\n\r\n${part('name="a"; filename="a"', 'x'.repeat(500))}`,
  )
  await expect.poll(() => readdirSync(folder)).toHaveLength(1)
  socket.destroy()
  await expect.poll(() => readdirSync(folder)).toEqual([])
})

test('sendUpload serves a file as an attachment that cannot run', async () => {
  expect(await (await site()).upload({ f: ['page.html', '<script>'] }, '/back')).toMatchObject({
    text: '<script>',
    headers: {
      'content-type': 'text/plain',
      'content-disposition': 'attachment; filename="page.html"',
      'x-content-type-options': 'nosniff',
    },
  })
})

test('a compressed multipart body is a 415 that asks for no encoding', async () => {
  const { upload } = await site()
  expect(await upload({ a: 'b' }, '/', { 'content-encoding': 'gzip' })).toMatchObject({
    status: 415,
    headers: { 'accept-encoding': 'identity' },
  })
})

test('a text file gets the kind that a rule and its name agree on, although text/plain is allowed too', async () => {
  const { upload } = await site({ types: ['text/plain', 'image/svg+xml', 'application/json', 'text/csv'] })
  const svg = '<svg xmlns="http://www.w3.org/2000/svg"/>'
  const files = [
    ['a.svg', svg],
    ['a.json', '{}'],
    ['a.csv', 'a,b'],
    ['a.txt', 'a,b'],
    ['b.svg', 'a,b'],
  ]
  const { json } = await upload(files.map((file) => ['f', file]))
  expect(json.files.map(({ type }) => type)).toEqual([
    'image/svg+xml',
    'application/json',
    'text/csv',
    'text/plain',
    'text/plain',
  ])
})

test('also under another name of that kind', async () => {
  const { upload } = await site({ types: ['text/plain', 'application/xml'] })
  expect((await upload({ f: ['a.xml', '<?xml version="1.0"?><a/>'] })).json.files[0].type).toBe('application/xml')
})
