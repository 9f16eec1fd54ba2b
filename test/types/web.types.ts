import {
  allow,
  channel,
  controller,
  createApp,
  deny,
  group,
  html,
  json,
  type Plugin,
  type Req,
  type RoutesOf,
  redirect,
  type SocketHandler,
  status,
} from 'kilonova'
import * as v from 'valibot'
import { expectTypeOf } from 'vitest'
import { z } from 'zod'

interface User {
  name: string
}

declare module 'kilonova' {
  interface RequestState {
    tenant?: string
  }
}

async function requireUser(req: Req) {
  const user: User = { name: 'ada' }
  return req.cookies.a ? allow(user) : req.cookies.b ? deny() : redirect('/login')
}

const posts = controller('posts', {
  async show(req: Req<{ id: string }>) {
    return req.params.id ? json({ id: 1 }) : status(404)
  },
  edit(req: Req<{ id: string }, User>) {
    return json(req.auth.name)
  },
})

const open = group({ prefix: '/posts', security: false }, (r) => [
  r.get('/:id', posts.show),
  r.group({ prefix: '/a' }, (r) => [r.match(['PUT', 'PATCH'], '/b', () => json('ok'))]),
])
expectTypeOf<RoutesOf<typeof open>['path']>().toEqualTypeOf<'/posts/:id' | '/posts/a/b'>()
expectTypeOf<Extract<RoutesOf<typeof open>, { path: '/posts/a/b' }>['method']>().toEqualTypeOf<'PUT' | 'PATCH'>()
expectTypeOf<Extract<RoutesOf<typeof open>['reply'], { type: 'json' }>['data']>().toEqualTypeOf<
  { id: number } | string
>()

group({ security: false }, (r) => [
  // @ts-expect-error The action needs a user, and the group is open.
  r.get('/:id', posts.edit),
  // @ts-expect-error The action needs :id.
  r.get('/:slug', posts.show),
  // @ts-expect-error A misspelt parameter.
  r.get('/a/:id', (req) => json(req.params.idd)),
])

const secured = group({ prefix: '/t/:tenant', security: requireUser }, (r) => [
  r.post('/:id', posts.edit),
  r.any('/:id/*', (req) => {
    expectTypeOf(req.params).toEqualTypeOf<{ readonly tenant: string; readonly id: string; readonly '*': string }>()
    expectTypeOf(req.auth).toEqualTypeOf<User>()
    expectTypeOf(req.body).toBeUnknown()
    expectTypeOf(req.state.tenant).toEqualTypeOf<string | undefined>()
  }),
  r.group({ security: (req) => req.auth.name === req.params.tenant }, (r) => [r.put('/:id', posts.edit)]),
  r.group({ security: false }, (r) => [r.patch('/:id', posts.edit)]),
  r.group({ security: () => allow(5) }, (r) => [r.get('/', (req) => expectTypeOf(req.auth).toBeNumber())]),
  open,
])

// @ts-expect-error A group must state its security.
group({}, () => [])
// @ts-expect-error A user is not an answer.
group({ security: () => ({ name: 'ada' }) }, () => [])
// @ts-expect-error A promise would print as [object Promise].
html`${Promise.resolve('')}`

const counter: Plugin<{ count: number }> = {
  name: 'counter',
  init: () => ({ count: 0 }),
  preRequest: (_req, state) => void state.count++,
}
createApp({ plugins: [counter], routes: [open, secured] })

// @ts-expect-error Sometimes the group is open.
group({ security: Math.random() > 0.5 && requireUser }, (r) => [r.get('/:id', posts.edit)])
group({ prefix: '/:name', security: async (req) => allow(req.params.name) }, (r) => [
  r.get('/', (req) => expectTypeOf(req.auth).toBeString()),
])

const room = channel<{ said: { text: string }; left: null }>('room')
const { pubsub } = createApp({ routes: [] })
pubsub.broadcast(room, 'said', { text: 'hi' })
pubsub.broadcast('untyped', 'anything', 1)
// @ts-expect-error No such topic.
pubsub.broadcast(room, 'shouted', { text: 'hi' })
// @ts-expect-error Another topic's payload.
pubsub.broadcast(room, 'said', null)
pubsub.subscribe(room, (event) => event.topic === 'said' && expectTypeOf(event.payload.text).toBeString())
pubsub.subscribe('untyped', (event) => expectTypeOf(event.payload).toBeUnknown())

const counting: SocketHandler<{ count: number }, Req<{ id: string }, User>> = {
  message: (socket) => socket.state.count++,
}
group({ security: requireUser }, (r) => [
  r.socket('/:id', counting),
  r.socket('/a/:name', { init: (_socket, req) => expectTypeOf(req.params.name + req.auth.name).toBeString() }),
  r.socket(
    '/b',
    { messages: z.object({ n: z.number() }) },
    { message: (_socket, data) => expectTypeOf(data).toEqualTypeOf<{ n: number }>() },
  ),
])
// @ts-expect-error The handler needs a user.
group({ security: false }, (r) => [r.socket('/:id', counting)])

const Input = z.object({ title: z.string() })
group({ prefix: '/:shop', security: requireUser }, (r) => [
  r.post(
    '/:id',
    { params: z.object({ id: z.coerce.number() }), query: v.object({ q: v.optional(v.string()) }), body: Input },
    (req) => {
      expectTypeOf(req.params.id).toBeNumber()
      expectTypeOf(req.params.shop).toBeString()
      expectTypeOf(req.query.q).toEqualTypeOf<string | undefined>()
      expectTypeOf(req.body).toEqualTypeOf<{ title: string }>()
      expectTypeOf(req.auth).toEqualTypeOf<User>()
    },
  ),
  r.put('/:id', { body: { type: 'object' } }, (req) => expectTypeOf(req.body).toBeUnknown()),
  r.get('/:id', { summary: 'Show' }, posts.show),
  // @ts-expect-error Nothing validates the body that this action expects.
  r.patch('/:id', (req: Req<object, User, { title: string }>) => json(req.body)),
  r.get('/', { query: z.object({ page: z.coerce.number() }) }, (req) => needsAnyRequest(req)),
])
const needsAnyRequest = (req: Req) => json(req.path)

createApp({ routes: [] }).pubsub.subscribe(channel<{ at: { when: Date[] } }>('a'), ({ payload }) =>
  payload.when[0]?.toUpperCase(),
)

const Paging = z.object({ page: z.coerce.number().optional() })
type Querying<Query> = Req<object, unknown, unknown, Query>
group({ security: false }, (r) => [
  // @ts-expect-error A misspelt key.
  r.get('/a', { query: Paging }, (req) => json(req.query.pgae)),
  // @ts-expect-error A misspelt key, in a query of text.
  r.match(['GET'], '/b', { query: v.object({ q: v.string() }) }, (req) => json(req.query.qq)),
  r.get('/c', { query: Paging }, (req) => expectTypeOf(req.query.page).toEqualTypeOf<number | undefined>()),
  r.get('/d', { query: Paging }, needsAnyRequest),
  r.get('/e', { query: Paging }, (req: Querying<z.output<typeof Paging>>) => json(req.query.page)),
  // @ts-expect-error The schema gives a number.
  r.get('/f', { query: Paging }, (req: Querying<{ page?: string }>) => json(req.query.page)),
  r.get('/g', { query: Paging }, ({ query: { page = 1 } }) => expectTypeOf(page).toBeNumber()),
  r.get('/h', { query: { type: 'object' } }, needsAnyRequest),
  r.get('/j', { query: { properties: { n: { type: 'integer' } } } }, (req) => expectTypeOf(req.query.n).toBeUnknown()),
  r.get('/k', { query: { properties: { n: { type: 'integer' } } } }, needsAnyRequest),
  r.get('/i', { body: Input }, (req) => expectTypeOf(req.query.any).toEqualTypeOf<string | string[] | undefined>()),
])
