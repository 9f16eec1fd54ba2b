import view from '@fastify/view'
import fastify from 'fastify'
import nunjucks from 'nunjucks'
import { host, newPost, port, ready, scale, times } from '../../lib/workload.js'

const posts = times(20 * scale, newPost)
const app = fastify()
await app.register(view, { engine: { nunjucks }, templates: import.meta.dirname })
// The template is valid Nunjucks too.
app.get('/', (_request, reply) => reply.viewAsync('posts.liquid', { title: 'Posts', posts }))
await app.listen({ port, host })
ready()
