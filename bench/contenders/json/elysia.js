import { Elysia } from 'elysia'
import { host, port, ready } from '../../lib/workload.js'

new Elysia().get('/', () => ({ hello: 'world' })).listen({ port, hostname: host }, ready)
