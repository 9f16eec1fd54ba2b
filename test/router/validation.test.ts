import { controller, createApp, group, json, view } from 'kilonova'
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
