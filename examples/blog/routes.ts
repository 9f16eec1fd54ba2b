import { type Environment, group, status } from 'kilonova'
import { api } from './controllers/api.ts'
import { apiCaller, requireToken } from './security.ts'

export const routes = (environment: Environment) => [
  group({ security: false }, (r) => [r.get('/heartbeat', () => status(200))]),

  group({ prefix: '/api/posts', security: apiCaller(environment) }, (r) => [
    r.get('/', api.index),
    r.get('/:id', api.show),
    r.group({ security: requireToken }, (r) => [
      r.post('/', api.create),
      r.post('/import', api.import),
      r.put('/:id', api.update),
      r.delete('/:id', api.delete),
      r.post('/:id/publish', api.publish),
      r.post('/:id/comments', api.comment),
    ]),
  ]),
]
