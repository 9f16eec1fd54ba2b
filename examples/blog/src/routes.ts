import { type Environment, group, liveness, readiness } from 'kilonova'
import { sql } from 'kilonova/data'
import { secureHeaders } from 'kilonova/plugins'
import * as shape from './api-schemas.ts'
import { accounts } from './controllers/accounts.ts'
import { api } from './controllers/api.ts'
import { errors } from './controllers/errors.ts'
import { posts } from './controllers/posts.ts'
import { echo, newComments, newPosts } from './controllers/sockets.ts'
import { repo } from './repo.ts'
import { apiCaller, requireToken, requireUser, visitor } from './security.ts'

export const routes = (environment: Environment) => [
  // Probes come often and over plain HTTP, and must not depend on the rate limit's store.
  group({ security: false, plugins: [secureHeaders()] }, (r) => [
    r.get('/heartbeat', liveness()),
    r.get(
      '/ready',
      readiness(() => repo.query(sql`select 1`)),
    ),
  ]),

  group({ security: false }, (r) => [
    r.files('/assets/*', new URL('../public', import.meta.url)),
    r.socket('/ws', echo),
    r.socket('/live', newPosts),
    r.status(403, errors.forbidden),
    r.status(404, errors.notFound),
    ...[413, 429].map((code) => r.status(code, errors.refused)),
    // In development, Kilonova's own page shows the stack and the source.
    ...(environment === 'development' ? [] : [r.status(500, errors.crashed)]),
  ]),

  group({ security: visitor }, (r) => [
    r.get('/', posts.index),
    r.get('/posts/:id', posts.show),
    r.get('/posts/:id/cover', posts.cover),
    r.socket('/posts/:id/live', newComments),
    r.match(['GET', 'POST'], '/register', accounts.register),
    r.match(['GET', 'POST'], '/login', accounts.login),
    r.group({ security: requireUser }, (r) => [
      r.post('/logout', accounts.logout),
      r.match(['GET', 'POST'], '/token', accounts.token),
      r.match(['GET', 'POST'], '/mail', accounts.mail),
      r.get('/posts/new', posts.new),
      r.post('/posts', posts.create),
      r.get('/posts/:id/edit', posts.edit),
      r.post('/posts/:id', posts.update),
      r.post('/posts/:id/publish', posts.publish),
      r.post('/posts/:id/delete', posts.delete),
      r.post('/posts/:id/comments', posts.comment),
    ]),
  ]),

  group({ prefix: '/api', security: false }, (r) => [
    r.openApi('/docs', {
      title: 'Blog API',
      version: '1.0.0',
      securitySchemes: { token: { type: 'http', scheme: 'bearer' } },
    }),
    r.group({ prefix: '/posts', security: apiCaller(environment) }, (r) => [
      r.get(
        '/',
        { summary: 'List posts, newest first', query: shape.PageQuery, replies: { 200: shape.PageReply } },
        api.index,
      ),
      r.get('/:id', { summary: 'Read a post', replies: { 200: shape.FullPostReply, 404: 'No such post' } }, api.show),
      r.group({ security: requireToken }, (r) => [
        r.post('/', { summary: 'Write a post', body: shape.PostInput, replies: { 201: shape.PostReply } }, api.create),
        r.post(
          '/import',
          { summary: 'Import posts', body: shape.ImportInput, replies: { 201: shape.ImportReply } },
          api.import,
        ),
        r.put(
          '/:id',
          { summary: 'Change a post', body: shape.PostInput, replies: { 200: shape.PostReply } },
          api.update,
        ),
        r.delete('/:id', { summary: 'Delete a post', replies: { 204: 'Deleted' } }, api.delete),
        r.post(
          '/:id/publish',
          { summary: 'Publish a draft', replies: { 200: shape.PostReply, 422: 'Not a draft' } },
          api.publish,
        ),
        r.post(
          '/:id/comments',
          { summary: 'Comment', body: shape.CommentInput, replies: { 201: shape.CommentReply } },
          api.comment,
        ),
      ]),
    ]),
  ]),
]
