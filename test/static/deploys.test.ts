import { appendFileSync, renameSync, symlinkSync, utimesSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { brotliCompressSync, gzipSync } from 'node:zlib'
import { sendFile } from 'kilonova'
import { compress } from 'kilonova/plugins'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { folderWith, serve } from '../support/serve.ts'

async function site(files, options, app) {
  const folder = folderWith(files)
  return { folder, ...(await serve((r) => [r.files('/*', folder, options)], app)) }
}

test.each([1, 1_600_000_000])(
  'with the same size and a time fixed at %i, new content has a new ETag',
  async (seconds) => {
    // Late enough for each version's tag to be remembered.
    vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 60_000 })
    onTestFinished(() => void vi.useRealTimers())
    const [one, two] = [await site({}), await site({})]
    async function deploy({ folder, get }, content, headers) {
      writeFileSync(join(folder, 'app.js'), content)
      utimesSync(join(folder, 'app.js'), seconds, seconds)
      return get('/app.js', { headers })
    }
    const headers = { 'if-none-match': (await deploy(one, 'v1')).headers.etag }
    expect((await deploy(two, 'v1', headers)).status).toBe(304)
    expect(await deploy(one, 'v2', headers)).toMatchObject({ status: 200, text: 'v2' })
  },
)

test.each([
  ['overwritten in place is cut short', (path, size) => writeFileSync(path, Buffer.alloc(size + 1, 'b')), false],
  ['appended to arrives as it was', (path) => appendFileSync(path, 'b'), true],
  [
    'replaced by a rename arrives as it was',
    (path) => writeFileSync(`${path}2`, 'b') ?? renameSync(`${path}2`, path),
    true,
  ],
])('a download whose file is %s', async (_, edit, isWhole) => {
  const content = Buffer.alloc(24 * 1024 * 1024, 'a')
  const { folder, url } = await site({ 'big.bin': content })
  const response = await fetch(`${url}/big.bin`)
  edit(join(folder, 'big.bin'), content.length)
  const outcome = await response.arrayBuffer().then(
    (bytes) => content.equals(Buffer.from(bytes)),
    () => 'cut',
  )
  expect(outcome).toBe(isWhole || 'cut')
})

test('a .svgz file says that it is compressed, unless it is a download', async () => {
  const folder = folderWith({ 'a.svgz': gzipSync('<svg/>') })
  const { url, get } = await serve((r) => [
    r.files('/files/*', folder),
    r.get('/save', () => sendFile(join(folder, 'a.svgz'), { download: true })),
  ])
  expect(await (await fetch(`${url}/files/a.svgz`)).text()).toBe('<svg/>')
  expect((await get('/save')).headers['content-encoding']).toBe(undefined)
})

test('a download of a compressed copy resumes in that copy, or starts again', async () => {
  const packed = gzipSync('let a = 1')
  const { get } = await site({ 'a.js': 'let a = 1', 'a.js.gz': packed }, { precompressed: true })
  const first = await get('/a.js', { headers: { 'accept-encoding': 'gzip' } })
  const blind = await get('/a.js', { headers: { 'accept-encoding': 'gzip', range: 'bytes=5-' } })
  expect([blind.status, blind.bytes]).toEqual([200, packed])
  for (const resume of ['bytes=5-', 'bytes=5-99'].map((range) => ({ range, 'if-range': first.headers.etag })))
    expect((await get('/a.js', { headers: { 'accept-encoding': 'gzip', ...resume } })).bytes).toEqual(
      packed.subarray(5),
    )
  expect(first.headers['accept-ranges']).toBe(undefined)
})

test('the time of a reproducible build is no validator', async () => {
  const { folder, get } = await site({ 'a.js': 'a' })
  utimesSync(join(folder, 'a.js'), 1, 1)
  const answer = await get('/a.js', { headers: { 'if-modified-since': new Date(1000).toUTCString() } })
  expect([answer.status, answer.headers['last-modified']]).toEqual([200, undefined])
})

test("a ConfigMap's files and .well-known are served, and no other dotted name", async () => {
  const { folder, get } = await site({
    '..2026_01_01/a.txt': 'a',
    '..2026_01_01/.env': 'x',
    '.well-known/x': 'x',
    '.well-known/.y': 'y',
    '.git/config': 'x',
  })
  symlinkSync('..2026_01_01', join(folder, '..data'))
  symlinkSync('..data/a.txt', join(folder, 'a.txt'))
  symlinkSync('..data/.env', join(folder, 'env.txt'))
  expect([(await get('/a.txt')).text, (await get('/.well-known/x')).text]).toEqual(['a', 'x'])
  for (const path of ['/..data/a.txt', '/env.txt', '/.well-known/.y', '/.git/config', '/.well-known/../.git/config'])
    expect([path, (await get(path)).status]).toEqual([path, 404])
})

test('under a root, a path may start with a slash, a dot or the root, and still cannot leave', async () => {
  const folder = folderWith({ 'public/a.txt': 'a', 'secret.txt': 'x' })
  const root = join(folder, 'public')
  const paths = [
    '/a.txt',
    './a.txt',
    join(root, 'a.txt'),
    pathToFileURL(join(root, 'a.txt')),
    '/../secret.txt',
    `${root}/../secret.txt`,
    join(folder, 'secret.txt'),
  ]
  const { get } = await serve((r) => [r.get('/:index', (req) => sendFile(paths[req.params.index], { root }))])
  expect(await Promise.all(paths.map(async (_, index) => (await get(`/${index}`)).status))).toEqual([
    200, 200, 200, 200, 404, 404, 404,
  ])
})

test.each([
  ['a.XLSX', 'application/vnd.openxmlformats-officedocument.spreadsheetml.sheet'],
  ['a.odt', 'application/vnd.oasis.opendocument.text'],
  ['a.flac', 'audio/flac'],
  ['a.avi', 'video/x-msvideo'],
  ['a.m3u8', 'application/vnd.apple.mpegurl'],
  ['a.xml', 'text/xml; charset=utf-8'],
  ['xlsx', 'application/octet-stream'],
])('%s is %s', async (name, type) => {
  expect((await (await site({ [name]: 'x' })).get(`/${name}`)).headers['content-type']).toBe(type)
})

test('a route with nothing to serve is reported at boot', async () => {
  const folder = folderWith({ 'a.txt': 'a' })
  const { logs } = await serve((r) => [
    r.files('/good/*', folder),
    r.files('/good.txt', join(folder, 'a.txt')),
    r.files('/a/*', join(folder, 'pubilc')),
    r.files('/b', folder),
    r.files('/c/*', folder, { fallback: 'index.html' }),
  ])
  expect(logs.map(({ msg }) => msg)).toEqual([
    expect.stringMatching(/'\/a\/\*'.*pubilc does not exist/),
    expect.stringContaining('is a folder'),
    expect.stringContaining('index.html does not exist'),
  ])
})

describe('precompressed files', () => {
  const code = 'let a\n'.repeat(500)
  const files = {
    'a.js': code,
    'a.js.br': brotliCompressSync(code),
    'a.js.gz': gzipSync(code),
    'b.js': 'b',
    'index.html': 'i',
    'index.html.gz': gzipSync('i'),
  }

  test('each client gets the best that it accepts, typed as the original and with an ETag of its own', async () => {
    const { get } = await site(files, { precompressed: true }, { plugins: [compress()] })
    const tags = new Set()
    for (const [accepted, name, encoding] of [
      ['gzip, br', 'a.js.br', 'br'],
      ['gzip, br;q=0', 'a.js.gz', 'gzip'],
      ['identity', 'a.js', undefined],
    ]) {
      const { bytes, headers } = await get('/a.js', { headers: { 'accept-encoding': accepted } })
      expect([bytes, headers['content-encoding'], headers['content-type'], headers.vary]).toEqual([
        Buffer.from(files[name]),
        encoding,
        'text/javascript; charset=utf-8',
        'Accept-Encoding',
      ])
      expect(
        (await get('/a.js', { headers: { 'accept-encoding': accepted, 'if-none-match': headers.etag } })).status,
      ).toBe(304)
      tags.add(headers.etag)
    }
    expect(tags.size).toBe(3)
    expect((await get('/', { headers: { 'accept-encoding': 'br, gzip' } })).bytes).toEqual(files['index.html.gz'])
  })

  test('a copy that is missing, stale, outside the folder or not asked for is not used, nor one for a range', async () => {
    const { folder, get } = await site(files, { precompressed: true })
    const headers = { 'accept-encoding': 'br' }
    expect((await get('/a.js', { headers: { ...headers, range: 'bytes=0-2' } })).text).toBe('let')
    symlinkSync(join(folderWith({ secret: 'x' }), 'secret'), join(folder, 'b.js.br'))
    utimesSync(join(folder, 'a.js.br'), 1, 1)
    expect([(await get('/a.js', { headers })).text, (await get('/b.js', { headers })).text]).toEqual([code, 'b'])
    expect((await (await site(files)).get('/a.js', { headers })).text).toBe(code)
  })
})

test('a fallback answers for a missing page, and not for a missing script or API call', async () => {
  const { get } = await site(
    { 'index.html': 'app', 'js/a.js': 'a' },
    { fallback: 'index.html', headers: { 'cache-control': 'max-age=999' } },
  )
  const headers = { accept: 'text/html,*/*;q=0.8' }
  for (const path of ['/', '/users/7', '/users/j.doe/', '/js'])
    expect(await get(path, { headers })).toMatchObject({
      status: 200,
      text: 'app',
      headers: { 'cache-control': 'no-cache, no-store' },
    })
  expect(await get('/js/a.js', { headers })).toMatchObject({ text: 'a', headers: { 'cache-control': 'max-age=999' } })
  for (const accept of ['*/*', 'application/json'])
    expect((await get('/js/b.js', { headers: { accept } })).status).toBe(404)
  expect((await get('/users/7', { headers })).headers.vary).toBe('Accept')
})
