// The ceiling: the same answer by hand, with nothing to configure, match or check.

import { randomUUID } from 'node:crypto'
import { createServer } from 'node:http'
import { CSP, host, NO_LIMIT, ORIGIN, port, ready } from '../../lib/workload.js'

const counts = new Map()
createServer((req, res) => {
  const count = (counts.get(req.socket.remoteAddress) ?? 0) + 1
  counts.set(req.socket.remoteAddress, count)
  const body = JSON.stringify({ hello: 'world' })
  res.writeHead(count > NO_LIMIT ? 429 : 200, {
    'content-type': 'application/json; charset=utf-8',
    'content-length': Buffer.byteLength(body),
    'x-frame-options': 'DENY',
    'x-content-type-options': 'nosniff',
    'referrer-policy': 'strict-origin-when-cross-origin',
    'permissions-policy': 'geolocation=(), camera=(), microphone=()',
    'x-xss-protection': '0',
    'strict-transport-security': 'max-age=31536000',
    'content-security-policy': CSP,
    'x-correlation-id': req.headers['x-correlation-id'] ?? randomUUID(),
    vary: 'Origin',
    'access-control-allow-origin': req.headers.origin === ORIGIN ? ORIGIN : [],
  })
  res.end(body)
}).listen(port, host, ready)
