import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { field, schema, sql } from 'kilonova/data'
import { postgresBackend } from 'kilonova/postgres'
import { describe, expect, onTestFinished, test } from 'vitest'
import { issue } from '../support/certificate.ts'
import { databaseForTest, ownPgBouncer, ownPostgres, repoForTest } from '../support/database.ts'
import { services } from '../support/services.ts'

const log = { warn() {} }
const first = async (repo, statement) => Object.values((await repo.query(statement))[0])[0]
const firstAt = (url, statement) => first(repoForTest({ url }), statement)

function backendAt(url, options) {
  const backend = postgresBackend({ url, ...options })
  onTestFinished(() => backend.close())
  return backend
}

describe.runIf(services.DATABASE_URL)("whatever the server's settings", () => {
  const odd = sql`select '\\x005c41ff27'::bytea as bytes, array['\\x5c00'::bytea] as list, 0.1::float8 + 0.2 as sum`
  const exact = { bytes: Buffer.from('005c41ff27', 'hex'), list: [Buffer.from([0x5c, 0])], sum: 0.1 + 0.2 }

  async function oddDatabase() {
    const url = await databaseForTest()
    const name = sql.identifier(new URL(url).pathname.slice(1))
    for (const setting of [sql`bytea_output = 'escape'`, sql`extra_float_digits = 0`])
      await repoForTest({ url }).query(sql`alter database ${name} set ${setting}`)
    return url
  }

  test('bytes and floats are exact', async () => {
    expect(await repoForTest({ url: await oddDatabase() }).query(odd)).toEqual([exact])
  })

  test.runIf(services.pgbouncer).each(['', 'ignore_startup_parameters = extra_float_digits'])(
    'and behind PgBouncer, with "%s"',
    async (settings) => {
      const repo = repoForTest({ url: `${await ownPgBouncer(await oddDatabase(), { settings })}?pgbouncer=true` })
      const withParameter = sql`${odd} where ${1} = 1`
      const rows = await Promise.all([odd, withParameter, odd, withParameter].map((each) => repo.query(each)))
      const { value } = await repo.transaction(() => repo.query(withParameter))
      expect([...rows, value].flat()).toEqual(Array(5).fill(exact))
      await expect(repo.query(sql`select pg_sleep(30)`, { timeoutMs: 300 })).rejects.toThrow('KN_TIMEOUT')
    },
  )
})

describe.runIf(services.DATABASE_URL && services.pgbouncer && services.openssl)('behind PgBouncer', () => {
  test.each(['plain', 'TLS'])('time-outs stop their statements, over %s', async (kind) => {
    const { certFile, keyFile } = issue('localhost')
    const url = await databaseForTest()
    const withTls = {
      settings: 'client_tls_sslmode = require\nclient_tls_cert_file = cert\nclient_tls_key_file = key',
      files: { cert: readFileSync(certFile, 'utf8'), key: readFileSync(keyFile, 'utf8') },
    }
    const repo = repoForTest({ url: await ownPgBouncer(url, kind === 'TLS' ? withTls : {}), prepare: false })
    const sleep = () => repo.query(sql`select pg_sleep(20)`, { timeoutMs: 500 }).catch((error) => error.code)
    for (let round = 0; round < 3; round++)
      expect(await Promise.all([sleep(), sleep(), sleep()])).toEqual(Array(3).fill('KN_TIMEOUT'))
    const sleeping = sql`select count(*) from pg_stat_activity where wait_event = 'PgSleep' and datname = current_database()`
    expect([await firstAt(url, sleeping), await first(repo, sql`select 1`)]).toEqual([0, 1])
  })

  test('a wrong password or database stops the boot, and a schema that cannot be set is named', async () => {
    const url = await ownPgBouncer(await databaseForTest())
    for (const wrong of [url.replace('right', 'wrong'), url.replace('/db', '/other')])
      await expect(backendAt(wrong, { prepare: false }).start(log)).rejects.toThrow('refuses its URL')
    expect(await firstAt(`${url}?schema=public&pgbouncer=true`, sql`select 1`)).toBe(1)
    await expect(firstAt(`${url}?schema=shop`, sql`select 1`)).rejects.toThrow('set search_path = "shop"')
  })
})

describe.runIf(services.initdb && services.openssl)('TLS', () => {
  const secured = (url) => firstAt(url, sql`select ssl from pg_stat_ssl where pid = pg_backend_pid()`)

  test('is used when offered, and checked as sslmode says', async () => {
    const [certificate, other] = [issue('localhost'), issue('localhost')]
    const { url } = await ownPostgres({ certificate })
    const named = url.replace('127.0.0.1', 'localhost')
    const root = `sslrootcert=${certificate.certFile}`
    for (const good of [
      url,
      `${url}?sslmode=require`,
      `${url}?sslmode=no-verify`,
      `${url}?sslmode=verify-ca&${root}`,
      `${named}?sslmode=verify-full&${root}`,
      `${named}?sslaccept=strict&sslcert=${certificate.certFile}`,
    ])
      expect(await secured(good), good).toBe(true)
    expect(await secured(`${url}?sslmode=disable`)).toBe(false)
    for (const bad of [
      `${url}?sslmode=verify-full&${root}`,
      `${named}?sslmode=verify-full`,
      `${named}?ssl=true`,
      `${named}?sslmode=require&sslrootcert=${other.certFile}`,
    ])
      await expect(secured(bad), bad).rejects.toThrow(/certificate|altnames/)
  })

  test('is left out only where the URL allows it and the server wants none', async () => {
    const refusing = await ownPostgres({ certificate: issue('localhost'), access: 'hostnossl all all all trust' })
    const lacking = await ownPostgres()
    for (const { url } of [refusing, lacking]) {
      expect(await secured(url)).toBe(false)
      await expect(secured(`${url}?sslmode=require`)).rejects.toThrow('KN_UNAVAILABLE')
    }
  })
})

describe.runIf(services.initdb)('with several hosts', () => {
  const urlOf = (...servers) => `postgres://postgres@${servers.map(({ port }) => `127.0.0.1:${port}`)}/postgres`
  const portOf = (repo) => first(repo, sql`select inet_server_port()`)
  const write = (repo) => first(repo, sql`insert into marks default values returning inet_server_port()`)

  async function silentHost() {
    const sockets = []
    const server = createServer((socket) => sockets.push(socket.on('error', () => {}))).listen(0, '127.0.0.1')
    onTestFinished(() => {
      for (const socket of sockets) socket.destroy()
      server.close()
    })
    await once(server, 'listening')
    return server.address()
  }

  async function withMarks() {
    const server = await ownPostgres()
    await repoForTest({ url: server.url }).query(sql`create table marks ()`)
    return server
  }

  async function makeReadOnly({ url }) {
    const admin = repoForTest({ url })
    await admin.query(sql`alter system set default_transaction_read_only = on`)
    await admin.query(sql`select pg_reload_conf()`)
    // The server tells its connections one by one, and accepts a new one only after it has told them all.
    await expect.poll(() => firstAt(url, sql`show transaction_read_only`)).toBe('on')
  }

  test('the repo and the back end pass over a silent one', async () => {
    const [silent, live] = [await silentHost(), await withMarks()]
    expect(await write(repoForTest({ url: urlOf(silent, live), connectionWaitMs: 3000 }))).toBe(live.port)
    const backend = backendAt(urlOf(silent, live))
    expect((await backend.rateLimits.hit('key', 60_000)).count).toBe(1)
    const heard = []
    await backend.transport.subscribe(
      'news',
      (text) => heard.push(text),
      () => {},
    )
    await backend.transport.publish([{ channel: 'news', text: 'hello' }])
    await expect.poll(() => heard).toEqual(['hello'])
  })

  test('a call keeps its time limit while a host is sought', async () => {
    const repo = repoForTest({ url: urlOf(await silentHost()), connectionWaitMs: 2000 })
    await expect(repo.query(sql`select 1`, { timeoutMs: 50 })).rejects.toThrow('timeoutMs')
  })

  test('they leave a primary that turns read-only', async () => {
    const [old, next] = [await withMarks(), await withMarks()]
    const [repo, inTransactions] = [repoForTest({ url: urlOf(old, next) }), repoForTest({ url: urlOf(old, next) })]
    const [backend, sender] = [backendAt(urlOf(old, next), { timeoutMs: 1000 }), backendAt(urlOf(old, next))]
    const heard = []
    const listen = () =>
      backend.transport.subscribe(
        'news',
        (text) => heard.push(text),
        () => setTimeout(() => listen().catch(() => {})),
      )
    await Promise.all([listen(), backend.start(log), sender.start(log)])
    expect([await write(repo), await write(inTransactions)]).toEqual([old.port, old.port])

    await makeReadOnly(old)
    expect(await write(repo)).toBe(next.port)
    const transact = () => inTransactions.transaction(() => write(inTransactions))
    await expect(transact()).rejects.toMatchObject({ sqlState: '25006' })
    expect((await transact()).value).toBe(next.port)
    await expect.poll(() => backend.rateLimits.hit('key', 60_000).catch(() => null)).toMatchObject({ count: 1 })
    const send = () => sender.transport.publish([{ channel: 'news', text: 'hello' }]).catch(() => {})
    await send()
    await expect.poll(() => send().then(() => heard)).toContain('hello')
    expect(await firstAt(next.url, sql`select count(*) from marks`)).toBe(2)
  })

  test('calls that begin after the first has stopped go to the next', async () => {
    const [old, next] = [await withMarks(), await withMarks()]
    const Mark = schema('pg_database', { datname: field.text().primaryKey() })
    const calls = [
      (repo) => Promise.all([write(repo), write(repo)]),
      (repo) => repo.transaction(() => write(repo)),
      (repo) => Promise.all([repo.get(Mark, 'postgres'), repo.get(Mark, 'postgres')]),
    ]
    const repos = calls.map(() => repoForTest({ url: urlOf(old, next) }))
    for (const repo of repos) expect(await portOf(repo)).toBe(old.port)
    old.stop()
    // The sockets have closed, and a few turns let the pools read that.
    for (let turn = 0; turn < 10; turn++) await sleep(10)
    for (const [index, call] of calls.entries()) await call(repos[index])
    expect(await firstAt(next.url, sql`select count(*) from marks`)).toBe(3)
  })

  test('a standby is passed over, read from while it is alone, and written to once promoted', async () => {
    const primary = await withMarks()
    const standby = await ownPostgres({ standbyOf: primary })
    const url = urlOf(standby, primary)
    const [repo, strict] = [repoForTest({ url }), repoForTest({ url: `${url}?target_session_attrs=read-write` })]
    const reader = repoForTest({ url: `${urlOf(primary, standby)}?target_session_attrs=prefer-standby` })
    expect([await write(repo), await write(strict), await portOf(reader)]).toEqual([
      primary.port,
      primary.port,
      standby.port,
    ])

    primary.stop()
    await expect.poll(() => portOf(repo).catch(() => null)).toBe(standby.port)
    await expect.poll(() => portOf(strict).catch((error) => error.message)).toMatch('target_session_attrs')
    standby.promote()
    expect([await write(repo), await write(strict)]).toEqual([standby.port, standby.port])
  })
})
