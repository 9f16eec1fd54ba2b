import { createHmac } from 'node:crypto'
import { json } from 'kilonova'
import { cast, field, schema } from 'kilonova/data'
import { accessLog, parseBody } from 'kilonova/plugins'
import * as v from 'valibot'
import { describe, expect, test } from 'vitest'
import { z } from 'zod'
import { multipart, serve } from '../support/serve.ts'

const FORM = { 'content-type': 'application/x-www-form-urlencoded' }

async function site(options, action = (req) => json(req.body ?? req.query)) {
  const server = await serve((r) => [r.any('/', options, action)], { plugins: [accessLog(), parseBody()] })
  return { ...server, form: (body) => server.post('/', { body, headers: FORM }) }
}

test('a list that is spelt in two ways keeps its order', async () => {
  const { form } = await site({ body: z.object({ tags: z.array(z.string()) }) })
  expect((await form('tags[]=a&tags=b&tags[]=c&tags=d')).json).toEqual({ tags: ['a', 'b', 'c', 'd'] })
})

test('numbers with a gap and an added item make one list for a JSON Schema', async () => {
  const { form } = await site({
    body: { type: 'object', properties: { ids: { type: 'array', items: { type: 'integer' } } } },
  })
  expect((await form('ids[0]=1&ids[2]=3&ids[]=4')).json).toEqual({ ids: [1, 3, 4] })
})

describe('lists', () => {
  const Post = schema('posts', {
    id: field.id(),
    title: field.string(),
    tags: field.array(field.string()),
    sizes: field.array(field.integer()),
  })
  function save(req) {
    const changes = cast(Post, {}, { ...req.body }, ['title', 'tags', 'sizes'])
    return json({ changes: changes.changes, errors: Object.keys(changes.errors), shown: changes.values.tags })
  }

  test.each([
    ['tags[]=a&tags[]=b', { tags: ['a', 'b'] }],
    ['tags%5B%5D=a', { tags: ['a'] }],
    ['tags[10]=b&tags[9]=a', { tags: ['a', 'b'] }],
    ['tags=&tags=a', { tags: ['a'] }],
    ['tags=a&tags=', { tags: ['a'] }],
    ['tags=&tags[]=a', { tags: ['a'] }],
    ['tags[0]=a&tags[1]=b&tags[]=c', { tags: ['a', 'b', 'c'] }],
    ['tags[]=c&tags[0]=a', { tags: ['c', 'a'] }],
    ['tags[]=', { tags: [] }],
    ['sizes[]=&sizes[]=1&other[]=x', { sizes: [1] }],
  ])('cast reads %s', async (body, changes) => {
    expect((await (await site({}, save)).form(body)).json).toEqual(expect.objectContaining({ changes, errors: [] }))
  })

  test('cast refuses brackets that do not fit the field, shows a list again, and keeps the blanks of JSON', async () => {
    const { form, post } = await site({}, save)
    expect((await form('title[]=a&tags[x]=b')).json.errors).toEqual(['title', 'tags'])
    expect((await form('tags[]=a')).json.shown).toEqual(['a'])
    expect((await post('/', await multipart([['tags[]', 'a']]))).json.changes).toEqual({ tags: ['a'] })
    expect((await post('/', { json: { tags: ['', 'a'] } })).json.changes).toEqual({ tags: ['', 'a'] })
  })

  test('an action reads a list by either name', async () => {
    const { get } = await site({}, ({ query }) => json([query.tags, query['tags[]'], query]))
    expect((await get('/?tags[]=a')).json).toEqual([['a'], 'a', { 'tags[]': 'a' }])
  })

  const list = { type: 'array', items: { type: 'string' } }
  test.each([
    ['Zod', z.object({ status: z.array(z.string()).optional() })],
    ['strict Zod', z.strictObject({ status: z.array(z.string()).optional() })],
    ['Valibot', v.object({ status: v.optional(v.array(v.string())) })],
    ['JSON Schema', { type: 'object', properties: { status: list }, additionalProperties: false }],
  ])('%s gets the list', async (_, one) => {
    expect((await (await site({ query: one })).get('/?status[]=open')).json).toEqual({ status: ['open'] })
    expect((await (await site({ body: one })).form('status[0]=a&status[1]=b')).json).toEqual({ status: ['a', 'b'] })
  })

  test.each([
    [z.strictObject({ 'status[]': z.string() })],
    [z.object({ 'status[]': z.string().optional() })],
    [{ type: 'object', properties: { 'status[]': { type: 'string' } } }],
  ])('a schema that names the brackets gets them: %#', async (query) => {
    expect((await (await site({ query })).get('/?status[]=open')).json).toEqual({ 'status[]': 'open' })
  })

  test('numbers in brackets are kept as keys, unless a list is wanted', async () => {
    const text = { type: 'string' }
    const records = [
      z.object({ qty: z.record(z.string(), z.string()) }),
      v.object({ qty: v.record(v.string(), v.string()) }),
      { type: 'object', properties: { qty: { type: 'object', additionalProperties: text } } },
    ]
    for (const body of records) {
      const { form } = await site({ body })
      expect((await form('qty[42]=5&qty[17]=2')).json).toEqual({ qty: { 17: '2', 42: '5' } })
      expect((await form('qty[0]=5')).json).toEqual({ qty: { 0: '5' } })
    }
    const lists = [
      z.object({ qty: z.array(z.string().min(1)) }),
      { type: 'object', properties: { qty: { type: 'array', items: text } } },
    ]
    for (const body of lists)
      expect((await (await site({ body })).form('qty[42]=5&qty[17]=2')).json).toEqual({ qty: ['2', '5'] })
    expect(Object.keys((await (await site({ body: lists[0] })).form('qty[3]=1&qty[7]=')).json.errors)).toEqual([
      'qty.1',
    ])

    const Cart = schema('carts', { id: field.id(), qty: field.jsonb() })
    const { form } = await site({}, ({ body }) => json([cast(Cart, {}, body, ['qty']).changes.qty, body.qty]))
    expect((await form('qty[42]=5&qty[17]=2')).json).toEqual([{ 17: '2', 42: '5' }, null])
  })

  test('a schema that copies its input gets the list, and one that takes any key gets the keys as sent', async () => {
    const copying = z.preprocess((given) => ({ ...given }), z.object({ tags: z.array(z.string()).default([]) }))
    expect((await (await site({ body: copying })).form('tags[]=a')).json).toEqual({ tags: ['a'] })
    expect((await (await site({ body: z.record(z.string(), z.unknown()) })).form('tags[]=a')).json).toEqual({
      'tags[]': 'a',
    })
  })

  test('a JSON Schema reads text wherever it declares a type', async () => {
    const integer = { type: 'integer' }
    const properties = {
      any: { type: 'object', additionalProperties: integer },
      some: { type: 'object', patternProperties: { '^n': integer } },
      pair: { type: 'array', prefixItems: [{ type: 'string' }, integer] },
    }
    expect(
      (
        await (
          await site({ body: { type: 'object', properties } })
        ).form('any[a]=1&some[n]=2&some[s]=3&pair[]=4&pair[]=5')
      ).json,
    ).toEqual({
      any: { a: 1 },
      some: { n: 2, s: '3' },
      pair: ['4', 5],
    })
  })

  test('a schema gets nested objects, and none of them has a prototype to reach', async () => {
    const { get } = await site({
      query: z.object({ filter: z.object({ ids: z.array(z.string()), a: z.string().optional() }).optional() }),
    })
    expect((await get('/?filter[ids][]=1&filter[__proto__][a]=x')).json).toEqual({ filter: { ids: ['1'] } })
    expect((await get('/?filter=x&filter[ids][]=1')).status).toBe(422)
    expect({}.a).toBeUndefined()
  })

  test("a JSON Schema reads a form's text as the types that it declares, and JSON as it is", async () => {
    const [integer, boolean] = [{ type: 'integer' }, { type: 'boolean' }]
    const lines = { type: 'array', items: { type: 'object', properties: { qty: integer } } }
    const properties = {
      qty: integer,
      gift: boolean,
      paid: boolean,
      age: integer,
      note: { type: ['number', 'null'] },
      tags: list,
      lines,
    }
    const { form, post } = await site({ body: { type: 'object', properties, required: ['qty'] } })
    expect((await form('qty=3&gift=on&paid=false&paid=true&age=&note=&tags=&tags=a&lines[0][qty]=2')).json).toEqual({
      qty: 3,
      gift: true,
      paid: true,
      note: null,
      tags: ['a'],
      lines: [{ qty: 2 }],
    })
    expect((await form('qty=')).json.errors).toEqual({ qty: ["can't be blank"] })
    expect((await post('/', { json: { qty: '3' } })).status).toBe(422)
  })
})

describe('a body under the wrong label', () => {
  const labels = [{ 'content-type': 'text/plain;charset=UTF-8' }, FORM, {}]
  const body = '{"title":"a=b&c"}'

  test.each(labels)('is refused where there is a schema: %j', async (headers) => {
    const { put } = await site({ body: z.object({ title: z.string().optional() }).optional() })
    expect(await put('/', { body, headers })).toMatchObject({
      status: 415,
      json: { message: expect.stringContaining('Content-Type: application/json') },
    })
    expect((await put('/', { body: '<a/>', headers: { 'content-type': 'text/xml' } })).json.message).toContain(
      'text/xml',
    )
    expect((await put('/')).status).toBe(200)
  })

  test.each(labels)('is a warning elsewhere: %j', async (headers) => {
    const { put, logs } = await site({})
    await put('/', { body: '[a]=1', headers })
    expect((await put('/', { body, headers })).status).toBe(200)
    expect(logs.filter(({ msg }) => msg !== 'request').map(({ msg }) => msg)).toEqual([
      expect.stringContaining('The body is JSON'),
    ])
  })
})

describe('bytes that are not UTF-8', () => {
  test('a webhook gets its raw body, when that is empty too', async () => {
    const sign = (bytes) => createHmac('sha256', 'key').update(bytes).digest('hex')
    const { form, post } = await site({}, (req) => json([sign(req.rawBody), req.body?.id]))
    expect((await form('id=7&name=J%F6rg')).json).toEqual([sign('id=7&name=J%F6rg'), '7'])
    expect((await post('/')).json).toEqual([sign(''), null])
  })

  test.each(['_charset_=EUC-KR&t=%8Cc', '_charset_=Big5&t=%9D%EF'])('%s is read rightly or refused', async (body) => {
    const { status, json } = await (await site({})).form(body)
    expect([400, '똠', '嘅']).toContain(json.t ?? status)
  })

  test('a form may declare its charset in _charset_', async () => {
    expect((await (await site({})).form('name=J%F6rg%80&_charset_=windows-1252')).json.name).toBe('Jörg€')
  })

  test.each([
    ['no schema', {}],
    ['Zod', { query: z.object({ page: z.string(), q: z.string().optional() }) }],
    ['JSON Schema', { query: { type: 'object', properties: { page: { type: 'string' }, q: { type: 'string' } } } }],
  ])('a stray parameter fails only when it is read, with %s', async (_, options) => {
    const { get } = await site(options, (req) => json([req.query.page, req.query.q]))
    expect((await get('/?page=2&utm_term=caf%E9&caf%E9=1&x[]=%E9')).json).toEqual(['2', null])
    expect(await get('/?page=2&q=ok&q=caf%E9')).toMatchObject({
      status: 400,
      json: { message: expect.stringContaining('"q"') },
    })
  })
})

describe('unusual spellings', () => {
  test('a name with odd brackets is kept as a key, or refused where a list is due', async () => {
    const read = (req) => {
      const fields = { meta: field.jsonb(), tags: field.array(field.text()) }
      const { changes, errors } = cast(fields, {}, req.body, ['meta', 'tags'])
      return json({ changes, errors: Object.keys(errors) })
    }
    const { form } = await site({}, read)
    expect((await form('meta[a]=1&meta[b[c]]=2')).json.changes).toEqual({ meta: { a: '1', 'b[c]': '2' } })
    expect((await form('tags[0]=a&tags[1].name=b')).json.errors).toEqual(['tags'])
    expect((await form('tags[1700000000002]=b&tags[1700000000001]=a')).json.changes).toEqual({ tags: ['a', 'b'] })
  })

  test('a blank may stand ahead of a checkbox, and a multipart body may not pose as a plain form', async () => {
    const { form } = await site({ body: { type: 'object', properties: { ok: { type: 'boolean' } } } })
    expect((await form('ok=&ok=on')).json).toEqual({ ok: true })
    const refused = await form('--B\r\nContent-Disposition: form-data; name="ok"\r\n\r\non\r\n--B--\r\n')
    expect([refused.status, refused.text]).toEqual([415, expect.stringContaining('multipart/form-data')])
  })

  test('GBK is read as browsers write it', async () => {
    expect((await (await site({})).form('_charset_=GBK&a=%FE%9F&b=%80')).json).toMatchObject({ a: '䶮', b: '€' })
  })

  test('a CSV whose headings are in angle brackets is a CSV', async () => {
    const plugins = [parseBody({ uploads: { types: ['text/csv'] } })]
    const { url } = await serve((r) => [r.post('/', (req) => json(req.files.length))], { plugins })
    const statusOf = async (text) => {
      const body = new FormData()
      body.append('file', new File([text], 'a.csv'))
      return (await fetch(url, { method: 'POST', body })).status
    }
    expect([await statusOf('<DATE>,<OPEN>\n1\x1d1,2\n'), await statusOf('<script>,1</script>')]).toEqual([201, 415])
  })
})

test('a blank at a numbered place moves no later item up, and a rounded integer is refused', async () => {
  const list = (type) => ({ type: 'array', items: { type } })
  const properties = { names: list('string'), sizes: list('integer'), n: { type: 'integer' } }
  const { form, post } = await site({ body: { type: 'object', properties } })
  expect((await form('names[0]=&names[1]=b&names[2]=')).json).toEqual({ names: ['', 'b'] })
  expect((await form('sizes[0]=&sizes[1]=5')).status).toBe(422)
  const headers = { 'content-type': 'application/json' }
  expect((await post('/', { headers, body: '{"n":9007199254740993}' })).status).toBe(422)
  const read = (req) => json(Object.keys(cast({ sizes: field.array(field.integer()) }, {}, req.body, ['sizes']).errors))
  expect((await (await site({}, read)).form('sizes[0]=&sizes[1]=5')).json).toEqual(['sizes'])
})
