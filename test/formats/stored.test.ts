import { execFileSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { brotliDecompressSync } from 'node:zlib'
import { createClient } from '@redis/client'
import { json } from 'kilonova'
import { generateMigration, migrator, sql } from 'kilonova/data'
import { verifyPassword } from 'kilonova/harden'
import { csrf } from 'kilonova/plugins'
import { postgresBackend } from 'kilonova/postgres'
import { redisBackend } from 'kilonova/redis'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { cliIn } from '../support/cli.ts'
import { databaseForTest, repoForTest } from '../support/database.ts'
import { folderWith, serve } from '../support/serve.ts'
import { services } from '../support/services.ts'
import { ROW, Sample } from './1/schema.ts'

// The files in 1/ are what a release wrote, and every later one must open them. Never change or regenerate them.

const at = (name) => new URL(`1/${name}`, import.meta.url)
const stored = JSON.parse(readFileSync(at('values.json'), 'utf8'))

async function expectSession(backend, { cookie, csrfToken }) {
  vi.useFakeTimers({ toFake: ['Date'], now: new Date(stored.writtenAt), shouldAdvanceTime: true })
  onTestFinished(() => void vi.useRealTimers())
  const show = (session) => json([session.get('user'), session.flash('notice')])
  const { post } = await serve((r) => [r.post('/', (req) => req.session().then(show))], { backend, plugins: [csrf()] })
  expect((await post('/', { headers: { cookie, 'x-csrf-token': csrfToken } })).json).toEqual([
    { id: 7, name: 'Zoë' },
    'Welcome',
  ])
}

describe('format 1', () => {
  test('a data folder opens with its rows and its record of migrations', { timeout: 120_000 }, async () => {
    const dataDir = folderWith()
    execFileSync('tar', ['-xf', '-', '-C', dataDir], {
      input: brotliDecompressSync(readFileSync(at('data-folder.tar.br'))),
    })
    const repo = repoForTest({ dataDir })
    const migrations = migrator(repo, at('migrations'))
    expect([await repo.all(Sample), await migrations.status()]).toMatchObject([[ROW], [{ state: 'applied' }]])
    expect([await migrations.rollback(), await migrations.migrate()].map((names) => names.length)).toEqual([1, 1])
  })

  test('a migration file still describes its schema', { timeout: 120_000 }, async () => {
    expect(await generateMigration({ folder: at('migrations'), name: 'unwanted', schemas: [Sample] })).toBe(null)
  })

  test.runIf(services.DATABASE_URL)('a session in PostgreSQL is resumed', async () => {
    const url = await databaseForTest()
    const repo = repoForTest({ url })
    for (const statement of readFileSync(at('backend.sql'), 'utf8').trim().split(/;\n/))
      await repo.query(sql.unsafe(statement))
    await expectSession(postgresBackend({ url, namespace: 'stored' }), stored.postgres)
  })

  test.runIf(services.REDIS_URL)('a session in Redis is resumed', async () => {
    const redis = await createClient({ url: services.REDIS_URL }).connect()
    onTestFinished(() => redis.del(stored.redis.key).then(() => redis.destroy()))
    await redis.sendCommand(['HSET', stored.redis.key, ...stored.redis.fields])
    await expectSession(redisBackend({ url: services.REDIS_URL, namespace: 'stored' }), stored.redis)
  })

  test('an event from another process is understood', async () => {
    const transport = { subscribe: async (_channel, onMessage) => setImmediate(onMessage, stored.event) && (() => {}) }
    const { app } = await serve([], {
      backend: { name: 'replay', transport, start: async () => {}, close: async () => {} },
    })
    expect(await new Promise((resolve) => app.pubsub.subscribe('news', resolve))).toMatchObject({
      topic: 'posted',
      payload: { id: 1 },
    })
  })

  test('a password hash verifies', async () => {
    const { text, hash } = stored.password
    expect([await verifyPassword(text, hash), await verifyPassword(`${text}!`, hash)]).toEqual([true, false])
  })

  test('a baseline of dependencies still vouches for the same files, and no others', async () => {
    const audit = async (more) =>
      (await cliIn(folderWith({ ...stored.reviewedProject, ...more })).run('audit deps --offline')).code
    expect([await audit(), await audit({ 'node_modules/tidy/index.js': '' })]).toEqual([0, 1])
  })
})
