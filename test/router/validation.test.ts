import { controller, createApp, group, json, status, view } from 'kilonova'
import { parseBody } from 'kilonova/plugins'
import * as v from 'valibot'
import { expect, test, vi } from 'vitest'
import { z } from 'zod'
import { folderWith, open, serve } from '../support/serve.ts'

const digits = v.pipe(v.string(), v.digits(), v.toNumber())
const object = (properties, required = Object.keys(properties)) => ({
  type: 'object',
  properties,
  required,
  additionalProperties: false,
})

test.each([
  [
    'Zod',
    {
      params: z.object({ id: z.coerce.number() }),
      query: z.object({ page: z.coerce.number() }),
      body: z.object({ title: z.string().min(3), items: z.array(z.object({ n: z.number() })) }),
    },
  ],
  [
    'Valibot',
    {
      params: v.object({ id: digits }),
      query: v.object({ page: digits }),
      body: v.object({ title: v.pipe(v.string(), v.minLength(3)), items: v.array(v.object({ n: v.number() })) }),
    },
  ],
  [
    'JSON Schema',
    {
      params: { properties: { id: { type: 'integer' } } },
      query: object({ page: { type: 'integer' } }),
      body: object({
        title: { type: 'string', minLength: 3 },
        items: { type: 'array', items: object({ n: { type: 'number' } }) },
      }),
    },
  ],
])('%s gives the action validated values, or a 422 in the shape of changeset errors', async (_, options) => {
  const action = vi.fn(({ params, query, body }) => json({ params, query, body }))
  const { post } = await serve((r) => [r.post('/:shop/:id', options, action)], { plugins: [parseBody()] })
  const body = { title: 'abc', items: [{ n: 1 }] }
  expect((await post('/a/7?page=2', { json: body })).json).toEqual({
    params: { shop: 'a', id: 7 },
    query: { page: 2 },
    body,
  })
  const message = [expect.any(String)]
  expect(await post('/a/x', { json: { title: 'a', items: [{ n: 1 }, { n: '1' }] } })).toEqual(
    expect.objectContaining({
      status: 422,
      json: { errors: { id: message, page: message, title: message, 'items.1.n': message } },
    }),
  )
  expect([(await post('/a/7?page=2')).json, action.mock.calls.length]).toEqual([{ errors: { base: message } }, 1])
})

test('a JSON Schema is not fooled by inherited names', async () => {
  const { post } = await serve(
    (r) => [r.post('/', { body: object({ constructor: { type: 'string' } }) }, () => json(1))],
    { plugins: [parseBody()] },
  )
  expect(
    (await post('/', { body: '{"__proto__":1,"\\ud800":1}', headers: { 'content-type': 'application/json' } })).text,
  ).toMatch(/"constructor":\["can't be blank"\].*"__proto__":\["is not allowed"\]/)
})

test('validation follows security, may be async, and keeps the default template', async () => {
  const pages = controller('pages', { show: (req) => view(req.query) })
  const options = { query: z.object({ name: z.string().refine(async (name) => name !== 'taken') }) }
  const { get } = await serve(
    [group({ security: (req) => 'key' in req.headers }, (r) => [r.match(['GET'], '/', options, pages.show)])],
    { views: folderWith({ 'pages/show.liquid': '{{ name }}' }) },
  )
  const headers = { key: '1' }
  expect([
    (await get('/')).status,
    (await get('/?name=taken', { headers })).status,
    (await get('/?name=ada', { headers })).text,
  ]).toEqual([401, 422, 'ada'])
})

test.each([[{ body: { title: z.string() } }], [{ body: undefined }], [{ bdy: z.string() }], [() => {}]])(
  'options that would check nothing fail at boot: %#',
  (options) => {
    expect(() => createApp({ routes: [open((r) => [r.post('/a', options, () => json(1))])] })).toThrow('"/a"')
  },
)

test('a JSON Schema reads text through references, unions and enums', async () => {
  const query = {
    $defs: { n: { type: 'integer' } },
    properties: {
      a: { $ref: '#/$defs/n' },
      b: { anyOf: [{ type: 'number' }, { type: 'null' }] },
      c: { enum: [1, 2] },
      d: { type: 'array', items: { $ref: '#/$defs/n' } },
    },
  }
  const { get } = await serve((r) => [r.get('/', { query }, (req) => json(req.query))])
  expect((await get('/?a=1&b=1e3&c=2&d=4')).json).toEqual({ a: 1, b: 1000, c: 2, d: [4] })
})

test('a JSON Schema refuses huge lists with a 422', async () => {
  const body = { properties: { tags: { items: { type: 'string' } }, ids: { uniqueItems: true } } }
  const { post } = await serve((r) => [r.post('/', { body }, () => status(204))], { plugins: [parseBody()] })
  const bodies = [
    { tags: Array(130_000).fill(1) },
    { ids: [...Array(30_000).keys()] },
    { ids: [1, 1] },
    { ids: [1, 2] },
  ]
  const answers = await Promise.all(bodies.map((json) => post('/', { json })))
  expect(answers.map((answer) => answer.status)).toEqual([422, 422, 422, 204])
})
