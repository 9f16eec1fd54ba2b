// The ceiling for `list`: the same query and answer by hand, with the driver's defaults.

import { createServer } from 'node:http'
import postgres from 'postgres'
import { host, port, ready, scale } from '../../lib/workload.js'

const sql = postgres(process.env.DATABASE_URL, {
  types: { id: { to: 20, from: [20], parse: Number, serialize: String } },
})
createServer(async (_req, res) => {
  const body = JSON.stringify(
    await sql`select id, title, body, views, published, created from posts where published = ${true} order by id desc limit ${20 * scale}`,
  )
  res.writeHead(200, { 'content-type': 'application/json; charset=utf-8', 'content-length': Buffer.byteLength(body) })
  res.end(body)
}).listen(port, host, ready)
