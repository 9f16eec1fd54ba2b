import { existsSync, readdirSync, readlinkSync, symlinkSync, utimesSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { sendFile } from 'kilonova'
import { expect, onTestFinished, test, vi } from 'vitest'
import { folderWith, rawConnection, serve } from '../support/serve.ts'

async function site(options) {
  const root = folderWith({
    'secret.txt': 'secret',
    'public-not/secret.txt': 'secret',
    'public/.env': 'secret',
    'public/.git/config': 'secret',
    'public/digits.txt': '0123456789',
    'public/empty.css': '',
    'public/a b.unknown': 'x',
    'public/docs/index.html': 'index',
    'public/bare/<b>.txt': 'x',
    'public/bare/.hidden': 'secret',
  })
  const folder = join(root, 'public')
  symlinkSync(join(root, 'secret.txt'), join(folder, 'out.txt'))
  symlinkSync(join(root, 'public-not'), join(folder, 'outdir'))
  symlinkSync(join(folder, '.env'), join(folder, 'env.txt'))
  symlinkSync(join(folder, 'digits.txt'), join(folder, 'in.txt'))
  const server = await serve((r) => [
    r.files('/assets/*', folder, options),
    r.files('/one', join(folder, 'digits.txt'), { type: 'text/x-digits' }),
    r.get('/download', (req) => sendFile(req.query.path, { root: folder, download: req.query.as ?? true })),
  ])
  return server
}

test('serves a folder or one file, typed by extension or as given', async () => {
  const { get, head } = await site({ type: { '.unknown': 'x/y' }, headers: { 'cache-control': 'max-age=60' } })
  expect(await get('/assets/in.txt')).toMatchObject({
    text: '0123456789',
    headers: { 'content-type': 'text/plain; charset=utf-8', 'cache-control': 'max-age=60' },
  })
  expect(await get('/assets/empty.css')).toMatchObject({ status: 200, text: '' })
  expect((await get('/assets/a%20b.unknown')).headers['content-type']).toBe('x/y')
  expect(await head('/one')).toMatchObject({
    text: '',
    headers: { 'content-type': 'text/x-digits', 'content-length': '10' },
  })
})

test('a folder has index files, and a listing only if asked', async () => {
  const { get } = await site()
  expect(await get('/assets/docs?a=1')).toMatchObject({ status: 301, headers: { location: './docs/?a=1' } })
  expect((await get('/assets/docs/')).text).toBe('index')
  expect((await get('/assets/bare/')).status).toBe(404)
  const { text } = await (await site({ listing: true })).get('/assets/bare/')
  expect(text).toContain('<a href="./%3Cb%3E.txt">&lt;b&gt;.txt</a>')
  expect(text).not.toContain('hidden')
})

test('there is no way out of the folder, and dotfiles are hidden', async () => {
  const { get } = await site({ listing: true })
  const paths = [
    '../secret.txt',
    '%2e%2e/secret.txt',
    '..%2fsecret.txt',
    '..%5csecret.txt',
    '%252e%252e/secret.txt',
    'docs/../../secret.txt',
    'docs%2f..%2f..%2fsecret.txt',
    '/etc/passwd',
    'digits.txt%00',
    '.env',
    '%2eenv',
    '.git/config',
    'out.txt',
    'outdir/secret.txt',
    'outdir/',
    'env.txt',
    'a'.repeat(5000),
  ]
  for (const path of paths) {
    expect([path, (await get(`/assets/${path}`)).status]).toEqual([path, 404])
    expect([path, (await get(`/download?path=${path}`)).status]).toEqual([path, 404])
  }
})

test('answers conditional requests', async () => {
  const { get } = await site()
  const { etag, 'last-modified': modified } = (await get('/one')).headers
  const statusWith = async (headers) => (await get('/one', { headers })).status
  expect(await statusWith({ 'if-none-match': `"x", W/${etag}` })).toBe(304)
  expect(await statusWith({ 'if-modified-since': modified })).toBe(304)
  expect(await statusWith({ 'if-none-match': '"x"', 'if-modified-since': modified })).toBe(200)
  expect(await statusWith({ 'if-match': '"x"' })).toBe(412)
  expect(await statusWith({ 'if-unmodified-since': new Date(0).toUTCString() })).toBe(412)
  expect(await statusWith({ range: 'bytes=0-1', 'if-range': etag })).toBe(206)
  expect(await statusWith({ range: 'bytes=0-1', 'if-range': '"old"' })).toBe(200)
})

test.each([
  ['bytes=2-4', 206, '234', 'bytes 2-4/10'],
  ['bytes=7-', 206, '789', 'bytes 7-9/10'],
  ['bytes=-2', 206, '89', 'bytes 8-9/10'],
  ['bytes=8-99', 206, '89', 'bytes 8-9/10'],
  ['bytes=-99', 206, '0123456789', 'bytes 0-9/10'],
  ['bytes=0-1,5-6', 200, '0123456789', undefined],
  ['lines=1-2', 200, '0123456789', undefined],
  ['bytes=10-', 416, expect.anything(), 'bytes */10'],
])('Range: %s', async (range, status, text, contentRange) => {
  const answer = await (await site()).get('/one', { headers: { range } })
  expect([answer.status, answer.text, answer.headers['content-range']]).toEqual([status, text, contentRange])
})

test.each(['bytes=0-', 'bytes=-1'])('Range: %s on an empty file is ignored', async (range) => {
  const { status, text, headers } = await (await site()).get('/assets/empty.css', { headers: { range } })
  expect([status, text, headers['content-range']]).toEqual([200, '', undefined])
})

test('a download name is encoded, and cannot add a header', async () => {
  const { get } = await site()
  const named = async (name) => (await get(`/download?path=digits.txt${name}`)).headers['content-disposition']
  expect(await named('')).toBe('attachment; filename="digits.txt"')
  expect(await named('&as=r%C3%A9%22%0D%0Ax:1')).toBe(
    `attachment; filename="r____x:1"; filename*=UTF-8''r%C3%A9%22__x%3A1`,
  )
})

test.runIf(existsSync('/proc/self/fd'))('the file is closed after an aborted download, HEAD, 304 and 416', async () => {
  const path = join(folderWith({ big: Buffer.alloc(64 << 20) }), 'big')
  const timesOpen = () =>
    readdirSync('/proc/self/fd').filter(
      (fd) => existsSync(`/proc/self/fd/${fd}`) && readlinkSync(`/proc/self/fd/${fd}`) === path,
    ).length
  const { port, head, get } = await serve((r) => [r.files('/', path)])
  const { socket } = await rawConnection(port)
  socket.pause().write('GET / HTTP/1.1\r\nHost: a\r\n\r\n')
  await expect.poll(timesOpen).toBe(1)
  socket.destroy()
  await get('/', { headers: { 'if-none-match': (await head('/')).headers.etag } })
  await get('/', { headers: { range: 'bytes=999999999-' } })
  await expect.poll(timesOpen).toBe(0)
})

test('only an HTTP date is a condition, and a file is never newer than its answer', async () => {
  const file = join(folderWith({ 'a.txt': 'a' }), 'a.txt')
  const { get } = await serve((r) => [r.files('/', file)])
  const modifiedAt = (text) => utimesSync(file, new Date(text), new Date(text))
  modifiedAt('2020-01-01T12:00Z')
  const conditions = [
    { 'if-unmodified-since': '0' },
    { 'if-modified-since': '2099' },
    { 'if-modified-since': 'Wed Jan  1 11:59:59 2020' },
    { 'if-modified-since': 'Wed Jan  1 12:00:00 2020' },
  ]
  expect(await Promise.all(conditions.map(async (headers) => (await get('/', { headers })).status))).toEqual([
    200, 200, 200, 304,
  ])
  modifiedAt('2099-01-01')
  expect(Date.parse((await get('/')).headers['last-modified'])).toBeLessThanOrEqual(Date.now())
})

test('a small file is served from memory, with ranges, until it changes', async () => {
  const folder = folderWith({ 'a.txt': 'first' })
  const { get } = await serve((r) => [r.files('/*', folder)])
  // Only a file that has been left alone for a while is kept.
  vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 60_000 })
  onTestFinished(() => void vi.useRealTimers())
  const before = await get('/a.txt')
  expect([before.text, (await get('/a.txt', { headers: { range: 'bytes=1-2' } })).text]).toEqual(['first', 'ir'])
  writeFileSync(join(folder, 'a.txt'), 'second')
  expect((await get('/a.txt', { headers: { 'if-none-match': before.headers.etag } })).text).toBe('second')
})
