import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { withEmptyDatabase } from '../lib/database.js'
import { throughput } from '../lib/throughput.js'
import { host, NO_LIMIT, newPost, times } from '../lib/workload.js'

const VISITORS = 1000
const here = (path) => join(import.meta.dirname, '..', path)

/** A new app with accounts and a resource. Its limit is raised, and its resource is put behind the login. */
function generate(parent, url) {
  const folder = join(parent, 'shop')
  const run = (cwd, ...line) =>
    execFileSync(process.execPath, line, { cwd, env: { ...process.env, DATABASE_URL: url } })
  const kilonova = (cwd, line) => run(cwd, here('node_modules/kilonova/bin/kilonova.js'), ...line.split(' '))
  function edit(file, before, after, imports = '') {
    const text = readFileSync(join(folder, file), 'utf8')
    assert.ok(text.includes(before), `${file} lacks ${before}`)
    writeFileSync(join(folder, file), imports + text.replace(before, after))
  }
  kilonova(parent, 'new shop')
  for (const line of ['gen auth', 'gen resource post title:string body:text --html', 'db migrate'])
    kilonova(folder, line)
  edit('src/app.ts', 'max: 1000', `max: ${NO_LIMIT}`)
  edit('src/routes/posts.ts', 'security: false', 'security: requireUser', "import { requireUser } from '../auth.ts'\n")
  edit('src/routes.ts', 'routes = [', 'routes = [enterRoutes,', "import { enterRoutes } from './enter.ts'\n")
  cpSync(here('contenders/app/enter.ts'), join(folder, 'src/enter.ts'))
  run(folder, here('../node_modules/typescript/bin/tsc'), '-p', 'tsconfig.build.json')
  cpSync(here('contenders/app/edge'), join(folder, 'edge'), { recursive: true })
  cpSync(join(folder, 'public/style.css'), join(folder, 'public/assets/style.css'))
  return folder
}

async function fill(sql) {
  const stamps = { inserted_at: sql`clock_timestamp()`, updated_at: sql`clock_timestamp()` }
  const { title, body } = newPost(1)
  await sql`insert into users (email, password_hash, inserted_at, updated_at)
    select n || '@example.com', '', ${stamps.inserted_at}, ${stamps.updated_at} from generate_series(1, ${VISITORS}) n`
  await sql`insert into posts (title, body, inserted_at, updated_at)
    select ${title}, ${body}, ${stamps.inserted_at}, ${stamps.updated_at} from generate_series(1, 500)`
  // AdonisJS's own.
  await sql`create table sessions (id text primary key, data text not null, user_id text, expires_at timestamptz not null)`
  await sql`create table rate_limits (key text primary key, points integer not null default 0, expire bigint)`
  await sql`vacuum full analyze`
}

/** Each has an address and a session of their own, and comes through a proxy. */
async function visitors(url, path) {
  const requests = []
  for (const n of times(VISITORS, (index) => index + 1)) {
    const headers = { 'x-forwarded-proto': 'https', 'x-forwarded-for': `2001:db8:${n.toString(16)}::1` }
    const cookies = (await fetch(`${url}/enter/${n}`, { headers })).headers.getSetCookie()
    const request = { path, headers: { ...headers, cookie: cookies.map((line) => line.split(';')[0]).join('; ') } }
    // Under load, a redirect to the login page would pass for an answer.
    const response = await fetch(url + path, { headers: request.headers, redirect: 'manual' })
    assert.equal(response.status, 200, await response.text())
    requests.push(request)
  }
  return requests
}

/** The frameworks send headers of their own, and their templates leave other white space. */
const compared = ({ status, body }) => ({ status, body: body.replace(/\s+/g, '') })

const generated = (path) => (options) =>
  withEmptyDatabase(async (url, sql) => {
    // Inside this package, so that the app finds Kilonova.
    mkdirSync(here('.data'), { recursive: true })
    const parent = mkdtempSync(here('.data/app-'))
    try {
      const env = { APP_DIR: generate(parent, url), DATABASE_URL: url, TRUST_PROXY: host }
      await fill(sql)
      const contenders = {
        Kilonova: ['app/kilonova', env],
        AdonisJS: ['app/adonis database', env],
        'AdonisJS, cookie and memory': ['app/adonis cookie', env],
      }
      return await throughput({ contenders, request: (server) => visitors(server, path), compared }, options)
    } finally {
      rmSync(parent, { recursive: true })
    }
  })

export const app = generated('/posts')
export const asset = generated('/assets/style.css')
