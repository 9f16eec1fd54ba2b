import assert from 'node:assert/strict'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { answerOf, assertSame } from '../lib/agree.js'
import { withContenders } from '../lib/contender.js'
import { withDatabase } from '../lib/database.js'
import { interleave } from '../lib/rounds.js'
import { host, newPost, ORIGIN } from '../lib/workload.js'
import { wrk } from '../lib/wrk.js'

const CONNECTIONS = 50
/** The compiler shares the one core with the server, and takes about this long to settle. */
const WARM_UP_SECONDS = 8

/** `grows` says that --scale multiplies routes or rows; otherwise it multiplies connections. */
function throughput({ contenders, request = () => ({}), grows = false }, { rounds, seconds, scale }, database) {
  const connections = grows ? CONNECTIONS : CONNECTIONS * scale
  return withContenders(contenders, { SCALE: scale, DATABASE_URL: database?.url }, async (servers) => {
    const [requests, answers] = [new Map(), []]
    for (const [name, { url }] of servers) {
      await database?.reset()
      requests.set(name, await request(url, scale))
      answers.push([name, await answerOf(url, requests.get(name))])
    }
    assertSame(answers)
    async function load(name, seconds) {
      await database?.reset()
      const { perSecond, p99Ms, stolenPercent } = await wrk(servers.get(name).url, requests.get(name), {
        seconds,
        connections,
      })
      // It has the core to itself until it has worked off what the load left queued.
      await answerOf(servers.get(name).url, requests.get(name))
      await sleep(50)
      return { perSecond, p99Ms, stolenPercent }
    }
    for (const name of servers.keys()) await load(name, WARM_UP_SECONDS)
    const rows = await interleave([...servers.keys()], rounds, (name) => load(name, seconds))
    for (const row of rows) row.residentMiB = (await servers.get(row.name).memory()).rss / 2 ** 20
    return rows
  })
}

const plain = (scenario) => (options) => throughput(scenario, options)
const stored = (scenario) => (options) =>
  withDatabase(options.scale, (database) => throughput(scenario, options, database))

const routers = (variant) => ({
  Kilonova: `json/kilonova ${variant}`,
  Fastify: `json/fastify ${variant}`,
  Hono: `json/hono ${variant}`,
  Express: `json/express ${variant}`,
})
export const json = plain({ contenders: { ...routers('one'), 'node:http': 'json/node' } })
export function routes(options) {
  const contenders = routers('routes')
  if (options.scale > 1) delete contenders.Hono // With 10,000 of these routes, it answers 500.
  return throughput(
    { contenders, request: (_url, scale) => ({ path: `/shops${500 * scale}/north/items/42` }), grows: true },
    options,
  )
}

export const STACKS = { Kilonova: 'stack/kilonova', 'Fastify + plugins': 'stack/fastify' }
export const STACK_REQUEST = { headers: { origin: ORIGIN } }
export const stack = plain({ contenders: { ...STACKS, 'node:http': 'stack/node' }, request: () => STACK_REQUEST })

export const form = plain({
  contenders: { Kilonova: 'form/kilonova', 'Fastify + plugins': 'form/fastify' },
  async request(url) {
    const login = await fetch(`${url}/login`)
    const headers = {
      cookie: login.headers.get('set-cookie').split(';')[0],
      'content-type': 'application/x-www-form-urlencoded',
    }
    const withToken = (token) => ({
      path: '/comments',
      method: 'POST',
      headers,
      body: String(new URLSearchParams({ _csrf_token: token, text: 'Well said, and thank you!' })),
    })
    assert.equal((await answerOf(url, withToken('forged'))).status, 403)
    return withToken(await login.text())
  },
})

export const WRITERS = {
  Kilonova: 'data/kilonova',
  'Drizzle on pg': 'data/fastify pg',
  'Drizzle on postgres': 'data/fastify postgres',
}
const READERS = { ...WRITERS, 'Drizzle prepared': 'data/fastify prepared' }
const onePost = () => ({ path: '/posts/4242' })
export const row = stored({ contenders: READERS, request: onePost })
export const list = stored({
  contenders: { ...READERS, 'node:http + postgres': 'data/node' },
  request: () => ({ path: '/posts' }),
  grows: true,
})
export const insert = stored({
  contenders: WRITERS,
  async request(url) {
    const posting = (post) => ({
      path: '/drafts',
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify(post),
    })
    assert.ok([400, 422].includes((await answerOf(url, posting({ ...newPost(1), title: 'a' }))).status))
    return posting(newPost(1))
  },
})

export const page = plain({
  contenders: {
    'Kilonova html': 'page/kilonova',
    'Fastify + Nunjucks': 'page/fastify',
    'Kilonova Liquid': 'page/kilonova liquid',
  },
  grows: true,
})

/** The `row` app without telemetry, and sending it to a collector that discards it. */
export async function telemetry(options) {
  let batches = 0
  const collector = createServer((req, res) => req.resume().on('end', () => res.end(void batches++))).listen(0, host)
  await once(collector, 'listening')
  const all = { OTEL_EXPORTER_OTLP_ENDPOINT: `http://${host}:${collector.address().port}` }
  const tenth = { ...all, OTEL_TRACES_SAMPLER: 'parentbased_traceidratio', OTEL_TRACES_SAMPLER_ARG: '0.1' }
  const contenders = {
    Off: 'data/kilonova',
    'Every trace': ['data/kilonova telemetry', all],
    'A tenth of traces': ['data/kilonova telemetry', tenth],
  }
  const rows = await stored({ contenders, request: onePost })(options).finally(() => collector.close())
  assert.ok(batches > 0, 'No telemetry arrived.')
  return rows
}
