import fastify from 'fastify'
import { host, paths, port, ready } from '../../lib/workload.js'

const strings = (...names) => ({
  schema: {
    response: {
      200: { type: 'object', properties: Object.fromEntries(names.map((name) => [name, { type: 'string' }])) },
    },
  },
})

const app = fastify()
app.get('/', strings('hello'), () => ({ hello: 'world' }))
for (const path of paths)
  app.get(path, strings('shop', 'item'), ({ params }) => ({ shop: params.shop, item: params.item }))
await app.listen({ port, host })
ready()
