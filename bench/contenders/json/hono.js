import { serve } from '@hono/node-server'
import { Hono } from 'hono'
import { host, paths, port, ready } from '../../lib/workload.js'

const app = new Hono()
app.get('/', (c) => c.json({ hello: 'world' }))
for (const path of paths) app.get(path, (c) => c.json({ shop: c.req.param('shop'), item: c.req.param('item') }))
serve({ fetch: app.fetch, port, hostname: host }, ready)
