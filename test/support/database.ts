import { execFileSync } from 'node:child_process'
import { randomUUID } from 'node:crypto'
import { appendFileSync, chmodSync, chownSync, readFileSync, realpathSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { createRepo, sql } from 'kilonova/data'
import { onTestFinished } from 'vitest'
import { catalogOf } from '../../src/data/migration/catalog.ts'
import { diff } from '../../src/data/migration/diff.ts'
import { launch } from './process.ts'
import { folderWith, freePort } from './serve.ts'
import { services } from './services.ts'

async function administer(statement) {
  const admin = createRepo({ url: services.DATABASE_URL })
  await admin.query(statement).finally(() => admin.close())
}

/** A new database on the server in DATABASE_URL. */
export async function newDatabase() {
  const name = `kilonova_test_${randomUUID().replaceAll('-', '')}`
  await administer(sql`create database ${sql.identifier(name)}`)
  const url = new URL(services.DATABASE_URL)
  url.pathname = name
  return { url: url.href, drop: () => administer(sql`drop database ${sql.identifier(name)} with (force)`) }
}

/** The URL of a new database that is dropped after this test. */
export async function databaseForTest() {
  const { url, drop } = await newDatabase()
  onTestFinished(drop)
  return url
}

export function repoForTest(options) {
  const repo = createRepo(options)
  onTestFinished(() => repo.close())
  return repo
}

export async function emptyDatabase(repo) {
  const all = await repo.query(sql`select nspname from pg_namespace where nspname !~ '^(pg_|information_schema$)'`)
  for (const { nspname } of all) await repo.query(sql`drop schema ${sql.identifier(nspname)} cascade`)
  await repo.query(sql`create schema public`)
}

export async function createTables(repo, schemas) {
  for (const statement of diff(new Map(), catalogOf(schemas)).statements) await repo.query(sql.unsafe(statement))
}

/** PostgreSQL and PgBouncer refuse to run as root. */
export const unprivileged = process.getuid?.() === 0 ? { uid: 65534, gid: 65534 } : {}

/** A PostgreSQL server of this test's own, to stop and start. `standbyOf` makes it a replica of another. */
export async function ownPostgres({ certificate, access, standbyOf } = {}) {
  const folder = folderWith()
  chmodSync(folder, 0o777)
  const data = join(folder, 'data')
  const port = await freePort()
  const run = (program, ...args) =>
    execFileSync(join(realpathSync(services.initdb), '..', program), ['-D', data, ...args], {
      ...unprivileged,
      cwd: folder,
      stdio: 'ignore',
    })
  let running = false
  const server = {
    url: `postgres://postgres@127.0.0.1:${port}/postgres`,
    port,
    promote: () => run('pg_ctl', '-w', 'promote'),
    start() {
      run('pg_ctl', '-w', '-l', join(folder, 'log'), '-o', `-p ${port} -h 127.0.0.1 -k ${folder}`, 'start')
      running = true
    },
    stop(mode = 'fast') {
      if (running) run('pg_ctl', '-w', '-m', mode, 'stop')
      running = false
    },
  }
  if (standbyOf) run('pg_basebackup', '-d', standbyOf.url, '-R', '-c', 'fast', '--no-sync')
  else run('initdb', '-U', 'postgres', '-A', 'trust', '-E', 'UTF8', '--no-sync')
  if (access) writeFileSync(join(data, 'pg_hba.conf'), access)
  if (certificate) {
    for (const [name, file] of [
      ['server.crt', certificate.certFile],
      ['server.key', certificate.keyFile],
    ]) {
      writeFileSync(join(data, name), readFileSync(file), { mode: 0o600 })
      if (unprivileged.uid) chownSync(join(data, name), unprivileged.uid, unprivileged.gid)
    }
    appendFileSync(join(data, 'postgresql.conf'), 'ssl = on\n')
  }
  server.start()
  onTestFinished(() => server.stop('immediate'))
  return server
}

/** A PgBouncer in transaction mode in front of `url`. Its user is `u`, with the password `right`. */
export async function ownPgBouncer(url, { settings = '', files } = {}) {
  const { hostname, port, pathname, username, password } = new URL(url)
  const listen = await freePort()
  const cwd = folderWith({
    ...files,
    'users.txt': '"u" "right"\n',
    'pgbouncer.ini': `[databases]
db = host=${hostname} port=${port || 5432} dbname=${pathname.slice(1)} user=${username}${password && ` password=${password}`}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = ${listen}
unix_socket_dir =
auth_type = scram-sha-256
auth_file = users.txt
pool_mode = transaction
default_pool_size = 4
${settings}
`,
  })
  chmodSync(cwd, 0o755)
  await launch(services.pgbouncer, ['pgbouncer.ini'], { cwd, ...unprivileged }).waitFor(/process up/)
  return `postgres://u:right@127.0.0.1:${listen}/db`
}

/** A Redis server of this test's own, to stop and start. */
export async function ownRedis() {
  const [port, cwd] = [await freePort(), folderWith()]
  let run
  const server = {
    url: `redis://127.0.0.1:${port}`,
    start() {
      run = launch(services['redis-server'], ['--bind', '127.0.0.1', '--port', String(port), '--save', ''], { cwd })
      return run.waitFor(/Ready to accept/)
    },
    stop: () => run.stop('SIGKILL'),
    signal: (name) => run.child.kill(name),
  }
  await server.start()
  return server
}
