import express from 'express'
import { host, paths, port, ready } from '../../lib/workload.js'

const app = express().disable('x-powered-by').disable('etag')
app.get('/', (_req, res) => res.json({ hello: 'world' }))
for (const path of paths) app.get(path, ({ params }, res) => res.json({ shop: params.shop, item: params.item }))
app.listen(port, host, ready)
