import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { controller, html, view } from 'kilonova'
import { Liquid } from 'liquidjs'
import { expect, test } from 'vitest'
import { folderWith, serve } from '../support/serve.ts'

async function render(template, variables, options) {
  const folder = folderWith({ 'page.liquid': template })
  return (
    await (await serve((r) => [r.get('/', () => view('page', variables))], { views: { folder, ...options } })).get('/')
  ).text
}

test('the default template comes from the controller and action, with layouts, partials, loops and filters', async () => {
  const views = folderWith({
    'layout.liquid': '<main>{% block content %}{% endblock %}</main>',
    'item.liquid': '<li>{{ item | upcase }}{{ site }}</li>',
    'posts/index.liquid':
      "{% layout 'layout' %}{% block content %}{% for item in items %}{% if item != 'b' %}{% render 'item', item: item %}{% endif %}{% endfor %}{% endblock %}",
    'errors/notFound.liquid': 'lost',
  })
  const posts = controller('posts', {
    index: () => view({ items: ['<a>', 'b'] }),
    other: () => view('item', { item: 'x' }, { status: 202 }),
  })
  const errors = controller('errors', { notFound: () => view() })
  const plugins = [{ name: 'site', preRequest: (req) => void Object.assign(req.locals, { site: async () => '!' }) }]
  const { get } = await serve(
    (r) => [r.get('/', posts.index), r.get('/other', posts.other), r.status(404, errors.notFound)],
    { views, plugins },
  )
  expect(await get('/')).toMatchObject({
    text: '<main><li>&lt;A&gt;!</li></main>',
    headers: { 'content-type': 'text/html; charset=utf-8' },
  })
  expect(await get('/other')).toMatchObject({ status: 202, text: '<li>X!</li>' })
  expect(await get('/missing')).toMatchObject({ status: 404, text: 'lost' })
})

test.each([
  '{{ x }}',
  '{% echo x %}',
  '{% liquid echo x %}',
  '{% cycle x, x %}',
  '{{ list }}',
  '{{ x | escape }}',
  '{{ x | escape_once }}',
  '{{ x | newline_to_br }}',
  '{{ x | same }}',
])('text is escaped exactly once by %s', async (template) => {
  expect(await render(template, { x: '<b>', list: ['<b>'] }, { filters: { same: (value) => value } })).toBe('&lt;b&gt;')
})

test('markup passes only as html or through raw', async () => {
  expect(await render('{{ a }}{{ b | raw }}{{ b.constructor }}', { a: html`<i>${'<'}</i>`, b: '<br>' })).toBe(
    '<i>&lt;</i><br>',
  )
})

test("dates print in the configured zone, UTC by default, never the machine's", async () => {
  const template = "{{ at | date: '%Y-%m-%d %H:%M' }} {{ at }} {{ day | date: '%b %-d' }}"
  const variables = { at: new Date('2026-03-01T00:00:00Z'), day: '2026-03-01' }
  expect(variables.at.getDate()).toBe(28)
  expect(await render(template, variables)).toBe('2026-03-01 00:00 2026-03-01T00:00:00Z Mar 1')
  expect(await render(template, variables, { timeZone: 'America/New_York' })).toBe(
    '2026-02-28 19:00 2026-02-28T19:00:00-05:00 Mar 1',
  )
})

test("the machine's clock change does not shift a printed time", async () => {
  const times = ['2026-03-08T02:30:00Z', '2026-03-08T08:30:00Z', '2026-11-01T01:30:00Z', '2026-11-01T07:30:00Z'].map(
    (at) => new Date(at),
  )
  expect(await render("{% for at in times %}{{ at | date: '%H:%M ' }}{% endfor %}", { times })).toBe(
    '02:30 08:30 01:30 07:30 ',
  )
})

test.each([
  ['production', 'one'],
  ['development', 'two'],
])('in %s an edited template shows %s', async (environment, expected) => {
  const views = folderWith({ 'page.liquid': 'one' })
  const { get } = await serve((r) => [r.get('/', () => view('page'))], { views, environment })
  await get('/')
  writeFileSync(join(views, 'page.liquid'), 'two')
  expect((await get('/')).text).toBe(expected)
})

test('a missing, outside or unnamed template is a 500 that says so', async () => {
  const root = folderWith({ 'views/a.liquid': '', 'outside.liquid': 'secret' })
  const { get, logs } = await serve((r) => [r.get('/', (req) => (req.query.name ? view(req.query.name) : view({})))], {
    views: join(root, 'views'),
  })
  for (const query of ['?name=nope', '?name=../outside', '']) expect((await get(`/${query}`)).status).toBe(500)
  expect(logs.map((line) => line.msg).join()).toMatch(/"nope".*outside.*must name its template/s)
})

test('a date is not blank and equals its twin, and a bigint equals its number', async () => {
  const tests = ['a != blank', 'a != empty', 'a == b', 'a != c', 'a < c', 'n == 5', 'n != 6', 'none == blank']
  const template = tests.map((test) => `{% unless ${test} %}${test};{% endunless %}`).join('')
  const variables = { a: new Date(1), b: new Date(1), c: new Date(2), n: 5n, none: null }
  expect(await render(`${template}{% if a == c %}a == c;{% endif %}end`, variables)).toBe('end')
  const cases =
    '{% case n %}{% when 4, 5 %}five{% else %}other{% endcase %} {% case a %}{% when c %}c{% when b %}b{% endcase %}'
  const lists = '{% if list contains 5 and list contains b %} both{% endif %}'
  expect(await render(cases + lists, { ...variables, list: [5n, new Date(1)] })).toBe('five b both')
})

test('for other values, operators and case answer as LiquidJS alone does', async () => {
  const values = [null, true, 0, 1, '', 'a', 'ab', '1', [], ['a'], ['b', 1], [['a']], { a: 1 }]
  const tests = ['l == r', 'l != r', 'l contains r', 'l == empty', 'l == blank', '(1..3) contains r']
  const answers = tests.map((test) => `{% if ${test} %}y{% else %}n{% endif %}`).join('')
  const cases = '{% case l %}{% when r %}r{% when 1, "a", r %}s{% else %}e{% endcase %}'
  const template = `{% for l in values %}{% for r in values %}${answers}${cases} {% endfor %}{% endfor %}`
  expect(await render(template, { values })).toBe(await new Liquid().parseAndRender(template, { values }))
})

test("a generated form gives an instant back as cast() reads it, whatever the views' zone", async () => {
  const views = { folder: new URL('../../assets/templates/new/views', import.meta.url), timeZone: 'America/New_York' }
  const field = { name: 'at', type: 'datetime-local', value: new Date('2024-06-01T12:00Z') }
  const { get } = await serve((r) => [r.get('/', () => view('field', field))], { views })
  expect((await get('/')).text).toContain('value="2024-06-01T12:00:00.000"')
})
