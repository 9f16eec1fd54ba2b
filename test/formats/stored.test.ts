import { execFileSync } from 'node:child_process'
import { createDecipheriv, hkdfSync } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { brotliDecompressSync } from 'node:zlib'
import { createClient } from '@redis/client'
import { json } from 'kilonova'
import { field, generateMigration, migrator, schema, sql } from 'kilonova/data'
import { verifyPassword } from 'kilonova/harden'
import { job } from 'kilonova/jobs'
import { createMailer } from 'kilonova/mail'
import { csrf } from 'kilonova/plugins'
import { postgresBackend } from 'kilonova/postgres'
import { redisBackend } from 'kilonova/redis'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { cliIn } from '../support/cli.ts'
import { databaseForTest, repoForTest } from '../support/database.ts'
import { jobsForTest } from '../support/jobs.ts'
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

test('format 2: a baseline builds its tables, keeps what it lists, and is known by its record', {
  timeout: 120_000,
}, async () => {
  const folder = new URL('baseline-2/migrations', import.meta.url)
  const Note = schema('notes', { id: field.id({ type: 'serial' }), body: field.text() })
  expect(await generateMigration({ folder, name: 'unwanted', schemas: [Note] })).toBe(null)
  const repo = repoForTest()
  for (const statement of readFileSync(new URL('baseline-2/record.sql', import.meta.url), 'utf8')
    .trim()
    .split(/;\n/))
    await repo.query(sql.unsafe(statement))
  expect(await migrator(repo, folder).status()).toMatchObject([{ name: 'baseline', state: 'applied' }])
})

test('encrypted fields of format 1 are read, also by following the manual alone', async () => {
  const { key, row } = JSON.parse(readFileSync(new URL('encrypted-1.json', import.meta.url), 'utf8'))
  const kinds = {
    text: [field.text(), 'Zoë'],
    at: [field.datetime(), new Date('2026-01-02T03:04:05.678Z')],
    json: [field.jsonb(), { a: [1] }],
    list: [field.array(field.integer()), [1, 2]],
    bytes: [field.bytes(), Buffer.from([0, 255])],
    flag: [field.boolean(), true],
  }
  const repo = repoForTest({ keys: key })
  for (const [name, [kind, value]] of Object.entries(kinds)) {
    await repo.query(sql`create table ${sql.identifier(name)} as select ${row[name]}::text as it`)
    expect((await repo.one(schema(name, { it: kind.encrypted() }))).it).toEqual(value)
  }

  const derived = (label, bytes) => Buffer.from(hkdfSync('sha256', key, '', `kilonova ${label}`, bytes))
  const header = `kn1.${derived('field key id', 6).toString('base64url')}.`
  const data = Buffer.from(row.text.replace(header, ''), 'base64url')
  const decipher = createDecipheriv('aes-256-gcm', derived('field encryption', 32), data.subarray(0, 12))
  decipher.setAAD(Buffer.from(header)).setAuthTag(data.subarray(-16))
  expect(`${decipher.update(data.subarray(12, -16))}${decipher.final()}`).toBe('Zoë')
})

test('jobs of format 1 run from each state, with their keys, their schedule and their mail', async () => {
  const [repo, ran] = [repoForTest(), []]
  for (const statement of readFileSync(new URL('jobs-1.sql', import.meta.url), 'utf8')
    .trim()
    .split(/;\n/))
    await repo.query(sql.unsafe(statement))
  const note = job('note', (args) => ran.push(args))
  const schedule = [{ cron: '0 3 * * *', timeZone: 'Europe/Oslo', job: note, args: 'nightly' }]
  const jobs = jobsForTest({ repo, jobs: [note], schedule })
  const mailer = createMailer({ jobs })
  expect(await jobs.enqueue(note, 'again', { unique: 'key' })).toEqual({ id: 3, duplicate: true })
  expect(await jobs.get(2)).toMatchObject({ state: 'failed', errors: [{ attempt: 1, message: 'It broke' }] })
  await jobs.start()
  await jobs.drain()
  expect(ran).toEqual([{ name: 'Zoë' }, 'nightly', 'scheduled', 'running'])
  expect(mailer.sent).toMatchObject([
    { recipients: ['ann@example.com'], text: 'Zoë', attachments: [{ content: Buffer.from([0, 255]) }] },
  ])
})
