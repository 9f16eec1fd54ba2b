import { createServer } from 'node:http'
import { host, port, ready } from '../../lib/workload.js'

createServer((_req, res) => {
  const body = JSON.stringify({ hello: 'world' })
  res.writeHead(200, { 'content-type': 'application/json; charset=utf-8', 'content-length': Buffer.byteLength(body) })
  res.end(body)
}).listen(port, host, ready)
