import { Secret } from 'kilonova'
import { sql } from 'kilonova/data'
import { describe, expect, test } from 'vitest'
import { addressesOf } from '../../src/data/driver/host.ts'
import { readUrl } from '../../src/data/driver/url.ts'
import { databaseForTest, repoForTest } from '../support/database.ts'
import { freePort } from '../support/serve.ts'
import { services } from '../support/services.ts'

test.each(['S3c/ret', '123/ret==', 'S3c?ret'])('a URL with the bare password %s is refused unread', (password) => {
  expect(() => readUrl(new Secret(`postgres://app:${password}@127.0.0.1:5432/db`))).toThrow('percent-encoded')
})

test.each(['app:S3c%2Fret@127.0.0.1:5432/db', '127.0.0.1:5432/db?user=ada@example.com'])('%s is accepted', (rest) => {
  expect(addressesOf(readUrl(new Secret(`postgres://${rest}`)))).toEqual([{ host: '127.0.0.1', port: 5432 }])
})

test('a host in a parameter keeps the port of the URL', () => {
  const url = readUrl(new Secret('postgres://app:1@localhost:6543/db?host=/run/db'))
  expect(addressesOf(url)).toEqual([{ host: '/run/db', port: 6543 }])
})

test.each([
  ['sslrootcert=/no/such.pem', /"sslrootcert".*\/no\/such.pem.*ENOENT/],
  ['sslmode=verify_full', /"sslmode".*verify-full/],
  ['connection_limit=many', /"connection_limit".*number/],
  ['client_encoding=latin1', /"client_encoding"/],
  ['service=shop', /"service"/],
  ['channel_binding=yes', /"channel_binding"/],
])('?%s is refused by name', async (parameter, message) => {
  const repo = repoForTest({ url: `postgres://u@127.0.0.1:${await freePort()}/db?${parameter}` })
  await expect(repo.query(sql`select 1`)).rejects.toThrow(message)
})

describe.runIf(services.DATABASE_URL)('on a server', () => {
  const withParameters = (url, parameters) => `${url}${url.includes('?') ? '&' : '?'}${parameters}`
  const open = (parameters, options) =>
    repoForTest({ url: withParameters(services.DATABASE_URL, parameters), ...options })

  test.each([
    'schema=public',
    'keepalives=1&keepalives_idle=30&gssencmode=disable&target_session_attrs=any',
    'sslmode=prefer&channel_binding=prefer&connect_timeout=10&pool_timeout=0',
    'supa=base-pooler.x&pgbouncer=true',
    'client_encoding=UTF8&sslaccept=accept_invalid_certs&statement_cache_size=0',
  ])('?%s connects', async (parameters) => {
    expect(await open(parameters).query(sql`select 1 as n`)).toEqual([{ n: 1 }])
  })

  test("Prisma's pool parameters are honoured, unless an option says otherwise", async () => {
    const probe = sql`select pg_backend_pid() as pid, (select count(*) from pg_prepared_statements) as prepared, pg_sleep(${0.05})`
    const summary = async (repo) => {
      const rows = (await Promise.all([1, 2, 3, 4].map(() => repo.query(probe)))).flat()
      return [new Set(rows.map(({ pid }) => pid)).size > 1, rows.some(({ prepared }) => prepared > 0)]
    }
    const parameters = 'pgbouncer=true&connection_limit=1'
    expect(await summary(open(parameters))).toEqual([false, false])
    expect((await summary(open(parameters, { prepare: true })))[1]).toBe(true)
    await expect(open('socket_timeout=0.2').query(sql`select pg_sleep(30)`)).rejects.toThrow('KN_TIMEOUT')
  })

  test('?schema chooses where tables are', async () => {
    const url = await databaseForTest()
    await repoForTest({ url }).query(sql`create schema "My shop"`)
    const repo = repoForTest({ url: withParameters(url, 'schema=My%20shop') })
    await repo.query(sql`create table items ()`)
    expect(await repo.query(sql`select schemaname from pg_tables where tablename = 'items'`)).toEqual([
      { schemaname: 'My shop' },
    ])
  })

  test('settings reach the server, and one that it does not know is blamed on the URL', async () => {
    const repo = open('statement_timeout=4000&options=-c%20lock_timeout%3D3000')
    expect(
      await repo.query(sql`select current_setting('statement_timeout') || current_setting('lock_timeout') as s`),
    ).toEqual([{ s: '4s3s' }])
    await expect(open('sslmod=require').query(sql`select 1`)).rejects.toThrow(/KN_BAD_OPTION.*URL.*"sslmod"/)
  })

  test('tuning that Node.js lacks is named in the log', async () => {
    const warned = []
    await open('keepalives_count=5', { logger: { warn: (fields) => warned.push(fields) } }).query(sql`select 1`)
    expect(warned).toEqual([{ parameters: ['keepalives_count'] }])
  })
})
