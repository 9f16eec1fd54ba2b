import assert from 'node:assert/strict'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { answerOf } from '../lib/agree.js'
import { withDatabase } from '../lib/database.js'
import { throughput } from '../lib/throughput.js'
import { host, newPost, times } from '../lib/workload.js'

export const WRITERS = {
  Kilonova: 'data/kilonova',
  'Drizzle on pg': 'data/fastify node-postgres',
  'Drizzle on postgres': 'data/fastify postgres-js',
}
const ALL = {
  ...WRITERS,
  'node:http + postgres': 'data/node',
  'Elysia on Bun': 'bun:data/elysia',
  'Kilonova on Bun': 'bun:data/kilonova',
}

const posting = (path, fields) => ({
  path,
  method: 'POST',
  headers: { 'content-type': 'application/json' },
  body: JSON.stringify(fields),
})
const retitling = (id) => posting(`/posts/${id}/edits`, { title: 'A better title' })

/** Each server first runs a transaction, as every real one has. On Node.js 20 that makes each later promise dearer. */
const stored =
  ({ contenders = ALL, request, grows }) =>
  (options) => {
    async function afterTransaction(url) {
      const { status, body } = await answerOf(url, retitling(1))
      assert.equal(status, 201, body)
      return request(url)
    }
    return withDatabase(options.scale, (database) =>
      throughput({ contenders, request: afterTransaction, grows }, options, database),
    )
  }

const manyPosts = (make) => () => times(1000, (n) => make(2 + n * 7))
const byId = manyPosts((id) => ({ path: `/posts/${id}` }))

export const row = stored({ request: byId })
export const slug = stored({ request: manyPosts((n) => ({ path: `/slugs/post-${n}` })) })
export const list = stored({ request: () => ({ path: '/posts' }), grows: true })
export const graph = stored({ request: () => ({ path: '/graph' }), grows: true })
export const view = stored({ request: () => ({ path: '/page' }), grows: true })
export const write = stored({ request: manyPosts(retitling) })
export const insert = stored({
  contenders: WRITERS,
  async request(url) {
    assert.ok([400, 422].includes((await answerOf(url, posting('/drafts', { ...newPost(1), title: 'a' }))).status))
    return posting('/drafts', newPost(1))
  },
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
  const rows = await stored({ contenders, request: byId })(options).finally(() => collector.close())
  assert.ok(batches > 0, 'No telemetry arrived.')
  return rows
}
