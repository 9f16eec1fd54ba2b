import fc from 'fast-check'
import { html } from 'kilonova'
import { expect, test } from 'vitest'
import { createEngine, createLiquid } from '../../src/views/engine.ts'
import { folderWith } from '../support/serve.ts'

class Getter {
  own = 'own'
  get a() {
    return 'inherited'
  }
}

/** Made anew for each render, since templates may change them. */
const variables = () => ({
  a: '<a & "b">',
  n: 2,
  zero: 0,
  no: false,
  none: null,
  big: 2n,
  at: new Date(86_400_000),
  list: [1, 'x<', null, { a: 'in' }, ['deep']],
  row: { a: 'r', n: 3, size: 9, list: [], inner: { a: html`<b>` }, later: Promise.resolve({ a: 'soon' }) },
  later: Promise.resolve('<later>'),
  call: () => 'called',
  method: {
    a() {
      return this.n
    },
    n: 'mine',
  },
  slow: async () => ({ a: 'slow', n: 2 }),
  failing: () => Promise.reject(new Error('no')),
  drop: { a: 'hidden', toLiquid: () => ({ a: 'shown' }) },
  instance: new Getter(),
  map: new Map([['a', 1]]),
  next: 'page',
})
const globals = () => ({ site: 'site', a: 'global', token: async () => 't' })

const of = (text) => fc.constantFrom(...text.split(' '))
const path = fc
  .tuple(
    fc.constantFrom(...Object.keys(variables()), 'site', 'token', 'missing', 'item', 'x', 'forloop', 'constructor'),
    fc.array(of(".a .n .own .size .first .last .length .inner .later .index .parentloop [0] [-1] ['a'] [n]"), {
      maxLength: 2,
    }),
  )
  .map(([root, steps]) => root + steps.join(''))
const operand = fc.oneof({ weight: 3, arbitrary: path }, of("2 0 '2' '<' '' true false nil blank empty (1..3)"))
const words = (...parts) => fc.tuple(...parts).map((list) => list.join(' '))
const comparison = words(operand, of('== != < <= > >= contains'), operand)
const condition = fc.oneof(operand, comparison, words(comparison, of('and or'), operand), words(of('not'), operand))
const filter = fc.oneof(
  of('|upcase |size |raw |escape |json |first |wait |date'),
  words(of('|default: |append: |plus: |join:'), operand),
)
const value = fc.tuple(operand, fc.array(filter, { maxLength: 2 })).map((parts) => parts.flat().join(' '))

const { body } = fc.letrec((tie) => {
  const wrapped = (make, ...parts) => fc.tuple(...parts, tie('body'), tie('body')).map((given) => make(...given))
  return {
    body: fc.array(tie('node'), { maxLength: 3 }).map((nodes) => nodes.join('')),
    node: fc.oneof(
      { maxDepth: 3 },
      { weight: 4, arbitrary: value.map((text) => `{{ ${text} }}`) },
      fc.constantFrom(
        ' <i> ',
        '{%- break -%}',
        '{% continue %}',
        '{% increment n %}',
        "{% cycle 'a', a %}",
        '{% raw %}{{ a }}{% endraw %}',
        '{{ block.super | raw }}',
        "{% include 'part' %}",
      ),
      value.map((text) => `{% assign x = ${text} %}`),
      value.map((text) => `{% echo ${text} %}`),
      operand.map((text) => `{% render 'part', item: ${text} %}`),
      wrapped((a, b, c, d) => `{% if ${a} %}${c}{% elsif ${b} %}-{% else %}${d}{% endif %}`, condition, condition),
      wrapped((a, b, c, d) => `{% unless ${a} %}${c}{% elsif ${b} %}${d}{% endunless %}`, condition, condition),
      wrapped(
        (list, more, c, d) => `{% for item in ${list} ${more} %}${c}{% else %}${d}{% endfor %}`,
        fc.oneof(of('list (1..3)'), operand),
        fc.constantFrom('', 'limit: 2', 'offset: continue', 'reversed'),
      ),
      wrapped((a, b, c, d) => `{% case ${a} %}{% when ${b} %}${c}{% else %}${d}{% endcase %}`, operand, operand),
      wrapped((c, d) => `{% capture x %}${c}{% endcapture %}${d}{{ x }}`),
    ),
  }
})
const page = fc.oneof(
  body,
  body.map((text) => `{% layout 'layout' %}{% block main %}${text}{% endblock %}`),
)

const outcome = async (render) => {
  try {
    return { text: await render() }
  } catch (error) {
    return { error: error.message.replace(/, (file|line):.*/, '') }
  }
}

test("templates give what LiquidJS's own interpreter gives, errors included", async () => {
  const pages = fc.sample(page, { seed: 1, numRuns: 1000 })
  const folder = folderWith({
    ...Object.fromEntries(pages.map((text, index) => [`${index}.liquid`, text])),
    'part.liquid': '[{{ item }}{{ site }}{% assign x = n %}]',
    'layout.liquid': '({% block main %}{{ later }}{% endblock %}{{ x }})',
  })
  const settings = { folder, timeZone: 'UTC', cache: true, filters: { wait: async (given) => given } }
  const [ours, theirs] = [createEngine(settings), createLiquid(settings)]
  let rendered = 0
  for (const [index, text] of pages.entries()) {
    const expected = await outcome(() => theirs.renderFile(String(index), variables(), { globals: globals() }))
    expect(await outcome(() => ours(String(index), variables(), globals())), text).toEqual(expected)
    if (expected.text) rendered++
  }
  expect(rendered).toBeGreaterThan(pages.length / 2)
})

test('a cached template with nothing to wait for is rendered at once, and a deep one leaves the stack whole', async () => {
  const folder = folderWith({ 'tree.liquid': "{% if node %}.{% render 'tree', node: node.child %}{% endif %}" })
  const engine = createEngine({ folder, timeZone: 'UTC', cache: true, filters: {} })
  const tree = (depth) => Array.from({ length: depth }).reduce((child) => ({ child }), undefined)
  expect(await engine('tree', { node: tree(5000) }, {})).toHaveLength(5000)
  expect(engine('tree', { node: tree(3) }, {})).toBe('...')
})
