import { createApp, json, redirect } from 'kilonova'
import { change, field, schema, sql } from 'kilonova/data'
import { recommended } from 'kilonova/plugins'
import { sandbox, testClient } from 'kilonova/testing'
import { describe, expect, onTestFinished, test } from 'vitest'
import { createTables, databaseForTest, repoForTest } from '../support/database.ts'
import { open, PNG } from '../support/serve.ts'
import { services } from '../support/services.ts'

function appWith(routes) {
  const app = createApp({ logger: false, plugins: recommended(), routes: [open(routes)] })
  onTestFinished(() => app.close())
  return app
}

describe('the client', () => {
  const site = () =>
    appWith((r) => [
      r.post('/login', async (req) => {
        const session = await req.session()
        session.rotate()
        session.set('user', req.body.name)
        return redirect('/me')
      }),
      r.post('/logout', async (req) => json((await req.session()).destroy())),
      r.get('/me', async (req) => json((await req.session()).get('user'))),
      r.get('/away', () => redirect('https://elsewhere.test/')),
      r.put('/echo', (req) => json([req.body, req.files.map(({ type }) => type), req.headers.team])),
      r.socket('/ws', {
        init: async (socket, req) => socket.send({ user: (await req.session()).get('user') }),
        message: (socket, data) => socket.send(data),
      }),
    ])

  test('keeps the cookie of an upgrade, and adds no token to JSON that has one', async () => {
    const rotating = async (req) => (await req.session()).rotate() ?? true
    const client = testClient(
      appWith((r) => [r.post('/', () => json(1)), r.group({ security: rotating }, (r) => [r.socket('/ws', {})])]),
    )
    await client.setSession({ user: 7 })
    await (await client.socket('/ws')).close()
    expect(await client.getSession('user')).toBe(7)
    expect((await client.post('/', { json: { _csrf_token: 'wrong' } })).status).toBe(403)
  })

  test('goes through the pipeline, keeps its own cookies, and handles CSRF across a login', async () => {
    const app = site()
    const [ada, other] = [testClient(app, { headers: { team: 'a' } }), testClient(app)]
    expect((await ada.post('/login', { form: { name: 'ada' }, csrf: false })).status).toBe(403)
    const me = await ada.post('/login', { form: { name: 'ada' }, follow: true })
    expect([
      me.json(),
      me.headers['x-frame-options'],
      await ada.getSession('user'),
      (await other.get('/me')).json(),
    ]).toEqual(['ada', 'DENY', 'ada', null])
    expect((await ada.put('/echo', { form: { tag: [1, 2], file: new File([PNG], 'a.png') } })).json()).toEqual([
      { tag: ['1', '2'] },
      ['image/png'],
      'a',
    ])
    expect((await ada.get('/away', { follow: true })).status).toBe(302)
    await ada.post('/logout')
    expect(ada.cookies.size).toBe(0)
  })

  test('refuses a Host header, which fetch would silently replace', async () => {
    const headers = { Host: 'shop.test' }
    await expect(testClient(site()).get('/me', { headers })).rejects.toThrow('cannot set Host')
    await expect(testClient(site(), { headers }).get('/me')).rejects.toThrow('cannot set Host')
  })

  test('opens sockets with its session', async () => {
    const client = testClient(site())
    await client.setSession({ user: 'bob' })
    const socket = await client.socket('/ws')
    expect(await socket.nextJson()).toEqual({ user: 'bob' })
    await expect(socket.next({ timeoutMs: 10 })).rejects.toThrow('KN_TIMEOUT')
    socket.send(Buffer.of(1))
    expect([await socket.next(), await socket.close()]).toEqual([Buffer.of(1), 1000])
    await expect(socket.next()).rejects.toThrow('closed with 1000')
    await expect(client.socket('/nowhere')).rejects.toMatchObject({ status: 404 })
  })
})

test.each([
  ['the embedded database', () => ({})],
  ...(services.DATABASE_URL ? [['a server', async () => ({ url: await databaseForTest() })]] : []),
])('on %s, a sandbox rolls back a test and its requests, and changes nothing else', async (_, options) => {
  const Tag = schema('tags', { id: field.id(), name: field.string().unique() })
  const repo = repoForTest(await options())
  await createTables(repo, [Tag])
  const add = (name) => repo.insert(change(Tag, {}, { name }))
  const app = appWith((r) => [
    r.post('/:name', async (req) =>
      json((await repo.transaction(() => add(req.params.name), { isolation: 'serializable' })).ok),
    ),
  ])
  await add('before')

  for (let round = 0; round < 2; round++) {
    const rollBack = await sandbox(repo)
    await expect(sandbox(repo)).rejects.toThrow('already in a sandbox')
    expect([(await add('a')).ok, (await add('a')).ok]).toEqual([true, false])
    const answers = await Promise.all(['a', 'b', 'c'].map((name) => testClient(app).post(`/${name}`)))
    const counts = []
    await repo.transaction(() => repo.afterCommit(async () => counts.push(await repo.count(Tag))))
    expect([answers.map((answer) => answer.json()), counts]).toEqual([[false, true, true], [4]])
    await expect(repo.query(sql`commit`)).rejects.toThrow('KN_TRANSACTION')
    await rollBack()
    expect(await repo.count(Tag)).toBe(1)
  }
})
