import { gzipSync } from 'node:zlib'
import { deny, group, json, localRedirect, redirect, sendFile, status, stream, text, view } from 'kilonova'
import { expect, test } from 'vitest'
import { folderWith, open, serve } from '../support/serve.ts'

test('a redirect after PUT, PATCH or DELETE is a 303, whoever makes it', async () => {
  const early = { name: 'early', preRequest: (req) => (req.path === '/plugin' ? redirect('/to') : undefined) }
  const { get } = await serve(
    [
      open((r) => [
        r.any('/action', () => redirect('/to')),
        r.any('/local', () => localRedirect('/to')),
        r.any('/by-hand', () => status(302, { headers: { location: '/to' } })),
        r.any('/repeat', () => redirect('/to', { status: 307 })),
        r.status(404, () => redirect('/to')),
      ]),
      group({ security: () => redirect('/to') }, (r) => [r.any('/security', () => text('in'))]),
    ],
    { plugins: [early] },
  )
  const statuses = (path) =>
    Promise.all(['GET', 'POST', 'PUT', 'PATCH', 'DELETE'].map(async (method) => (await get(path, { method })).status))
  for (const path of ['/action', '/local', '/by-hand', '/security', '/plugin', '/missing'])
    expect([path, await statuses(path)]).toEqual([path, [302, 302, 303, 303, 303]])
  expect(await statuses('/repeat')).toEqual([307, 307, 307, 307, 307])
})

const PAIRS = [
  ['X-One', '1'],
  ['Set-Cookie', 'a=1; Expires=Wed, 01 Jan 2098 00:00:00 GMT'],
  ['set-cookie', 'b=2'],
]

test.each([
  ['Headers', () => new Headers(PAIRS)],
  ['Map', () => new Map(PAIRS)],
  ['list of pairs', () => PAIRS],
  ['record with a name in two spellings', () => Object.fromEntries(PAIRS)],
])('headers given as a %s are all sent', async (_, headers) => {
  const { get, app } = await serve((r) => [
    r.get('/json', () => json(1, { headers: headers() })),
    r.get('/file', () => sendFile('package.json', { headers: headers() })),
    r.get('/own', () => ({ type: 'own' })),
    r.files('/files', 'package.json', { headers: headers() }),
    r.group({ security: () => deny({ headers: headers() }) }, (r) => [r.get('/denied', () => text('in'))]),
  ])
  app.handlers.register('own', () => ({ status: 200, headers: headers(), body: '' }))
  for (const path of ['/json', '/file', '/own', '/files', '/denied'])
    expect((await get(path)).headers).toMatchObject({ 'x-one': '1', 'set-cookie': [PAIRS[1][1], 'b=2'] })
})

test("a fetched answer's headers are relayed without the encoding that fetch has undone", async () => {
  const headers = { 'content-encoding': 'gzip', 'x-kept': 'yes' }
  const upstream = await serve((r) => [r.get('/', () => status(200, { body: gzipSync('a'.repeat(500)), headers }))])
  const { get } = await serve((r) => [
    r.get('/', () => fetch(upstream.url).then((answer) => stream(answer.body, { headers: answer.headers }))),
  ])
  const answer = await get('/')
  expect([answer.text, answer.headers['content-encoding'], answer.headers['x-kept']]).toEqual([
    'a'.repeat(500),
    undefined,
    'yes',
  ])
})

test('a cookie survives a status action, a missing file and a hook that replaces the response', async () => {
  const cookie = (line) => ({ headers: { 'set-cookie': line } })
  const adds = {
    name: 'adds',
    postRequest: (req, res) => void (req.path === '/hook' && Object.assign(res.headers, { 'set-cookie': 'a=1' })),
  }
  const replaces = {
    name: 'replaces',
    postRequest: (req) => (req.path === '/hook' ? text('new', cookie('b=2')) : undefined),
  }
  const { get } = await serve(
    (r) => [
      r.get('/401', () => status(401, cookie('a=1'))),
      r.status(401, () => text('who?', cookie('b=2'))),
      r.get('/403', () => status(403, cookie('a=1'))),
      r.status(403, () => status(410, cookie('b=2'))),
      r.get('/file', () => sendFile('no-such-file', cookie('a=1'))),
      r.status(404, () => text('gone', cookie('b=2'))),
      r.get('/hook', () => text('old')),
    ],
    { plugins: [adds, replaces] },
  )
  for (const path of ['/401', '/403', '/file', '/hook'])
    expect([path, (await get(path)).headers['set-cookie']]).toEqual([path, ['a=1', 'b=2']])
})

async function everyKind(init, options) {
  const folder = folderWith({ 'a.txt': 'a', 'a.liquid': 'a' })
  const replies = {
    text: () => text('a', init),
    json: () => json('a', init),
    bytes: () => status(200, { ...init, body: Buffer.from('a') }),
    view: () => view('a', {}, init),
    stream: () => stream(['a'], init),
    sized: () => stream(['a'], { ...init, headers: { ...init.headers, 'content-length': 1 } }),
    file: () => sendFile(`${folder}/a.txt`, init),
  }
  const { get, head } = await serve((r) => [r.get('/:kind', (req) => replies[req.params.kind]())], {
    views: folder,
    ...options,
  })
  const answers = await Promise.all(Object.keys(replies).flatMap((kind) => [get(`/${kind}`), head(`/${kind}`)]))
  return (name) => [...new Set(answers.map(({ headers }) => headers[name]))]
}

const MARCH = `attachment; filename="M_rz.csv"; filename*=UTF-8''M%C3%A4rz.csv`

test('a name beyond ASCII has the same bytes on every kind of reply', async () => {
  const headers = { 'content-disposition': 'attachment; filename="März.csv"', 'x-city': 'Köln', location: '/März' }
  const seen = await everyKind({ headers })
  expect([seen('content-disposition'), seen('x-city'), seen('location')]).toEqual([[MARCH], ['Köln'], ['/M%C3%A4rz']])
  const byHook = await everyKind(
    {},
    { plugins: [{ name: 'names', postRequest: (_req, res) => void Object.assign(res.headers, headers) }] },
  )
  expect(byHook('content-disposition')).toEqual([MARCH])
  const japanese = await everyKind({ headers: { 'content-disposition': 'inline; filename=表.pdf' } })
  expect(japanese('content-disposition')).toEqual([`inline; filename="_.pdf"; filename*=UTF-8''%E8%A1%A8.pdf`])
})

test('every reply with a body takes download, and one without refuses it', async () => {
  expect((await everyKind({ download: 'März.csv' }))('content-disposition')).toEqual([MARCH])
  expect(json(1, { download: true }).headers).toEqual({ 'content-disposition': 'attachment' })
  expect(() => redirect('/', { download: 'a' })).toThrow('nothing to download')
  expect(() => status(200, { download: 'a' })).toThrow('nothing to download')
})

test('a status in the place of the options is refused', () => {
  expect(() => json({}, 404)).toThrow('{ status: 404 }')
})

test('an answer chosen by wantsHtml varies by Accept, and no other does', async () => {
  const { get } = await serve((r) => [
    r.get('/both', (req) => json(req.wantsHtml, { headers: { vary: 'Origin' } })),
    r.get('/one', () => json(1)),
  ])
  expect([(await get('/both')).headers.vary, (await get('/one')).headers.vary]).toEqual(['Origin, Accept', undefined])
})

test("an event's id comes back as it was sent", async () => {
  const { get } = await serve((r) => [r.get('/', (req) => text(req.headers['last-event-id']))])
  expect((await get('/', { headers: { 'last-event-id': Buffer.from('Köln 東').toString('latin1') } })).text).toBe(
    'Köln 東',
  )
})
