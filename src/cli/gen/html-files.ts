import type { GeneratedField } from './fields.ts'
import type { Files } from './files.ts'
import { capitalised, type Names } from './names.ts'
import { OPEN_NOTE, probeOf, testHeader } from './schema-files.ts'

const labelOf = ({ name }: { name: string }) => capitalised(name.replaceAll('_', ' '))

function inputFor(field: GeneratedField): string {
  const { name, values, optional } = field
  // A checkbox cannot say "no answer".
  const isThreeWay = field.input === 'checkbox' && optional
  const input = isThreeWay ? 'select' : field.input
  const labelled = isThreeWay ? ['true:Yes', 'false:No'] : values.map((value) => `${value}:${labelOf({ name: value })}`)
  const choices = input === 'select' ? `, choices: '${[...(optional ? [''] : []), ...labelled].join(',')}'` : ''
  return `    {% render 'field', name: '${name}', label: '${labelOf(field)}', type: '${input}'${choices}, value: row['${name}'], errors: errors %}`
}

function page(title: string, content: string): string {
  return `{% layout 'layout' %}\n{% block title %}${title}{% endblock %}\n{% block content %}\n${content}\n{% endblock %}\n`
}

function views({ path, label, title }: Names, fields: readonly GeneratedField[]): Files {
  const heading = `${capitalised(label)} {{ row.id }}`
  const formTitle = `{% if row.id %}Edit{% else %}New{% endif %} ${label}`
  return {
    [`views/${path}/index.liquid`]: page(
      title,
      `  <h1>${title}</h1>
  <ul>
    {% for row in rows %}
      <li><a href="/${path}/{{ row.id }}">{{ row['${fields[0]?.name}'] | default: row.id }}</a></li>
    {% else %}
      <li>None yet.</li>
    {% endfor %}
  </ul>
  {% if page < pages %}<p><a href="/${path}?page={{ page | plus: 1 }}">Older</a></p>{% endif %}
  <p><a href="/${path}/new">New ${label}</a></p>`,
    ),
    [`views/${path}/show.liquid`]: page(
      heading,
      `  <h1>${heading}</h1>
  <dl>
${fields.map((field) => `    <dt>${labelOf(field)}</dt><dd>{{ row['${field.name}'] }}</dd>`).join('\n')}
  </dl>
  <p><a href="/${path}/{{ row.id }}/edit">Edit</a> · <a href="/${path}">Back</a></p>
  <form method="post" action="/${path}/{{ row.id }}/delete">{% render 'csrf' %}<button>Delete</button></form>`,
    ),
    [`views/${path}/form.liquid`]: page(
      formTitle,
      `  <h1>${formTitle}</h1>
  <form method="post" action="/${path}{% if row.id %}/{{ row.id }}{% endif %}">
    {% for message in errors.base %}<p class="error">This ${label} {{ message }}.</p>{% endfor %}
    {% render 'csrf' %}
${fields.map(inputFor).join('\n')}
    <button>Save</button>
  </form>`,
    ),
  }
}

/** A resource as pages with forms. */
export function htmlFiles(names: Names, fields: readonly GeneratedField[]): Files {
  const { type, one, many, file, path, label } = names
  const probe = probeOf(fields)
  const url = (rest = '') => `\`/${path}/\${id}${rest}\``
  return {
    ...views(names, fields),
    [`src/controllers/${path}.ts`]: `import { controller, type Req, redirect, status, view } from 'kilonova'
import { from } from 'kilonova/data'
import { repo } from '../repo.ts'
import { ${type}, ${one}Changes } from '../schemas/${file}.ts'

async function save(req: Req, data: Partial<${type}>) {
  const changes = ${one}Changes(data, req.body)
  const result = await (data.id === undefined ? repo.insert(changes) : repo.update(changes))
  if (result.ok) return redirect(\`/${path}/\${result.value.id}\`)
  return view('${path}/form', { row: result.error.values, errors: result.error.errors }, { status: 422 })
}

export const ${many}Controller = controller('${path}', {
  async index(req: Req) {
    return view(await repo.paginate(from(${type}).orderBy('id', 'desc'), { page: req.query.page }))
  },

  async show(req: Req<{ id: string }>) {
    const row = await repo.get(${type}, req.params.id)
    return row ? view({ row }) : status(404)
  },

  new: () => view('${path}/form'),

  create: (req: Req) => save(req, {}),

  async edit(req: Req<{ id: string }>) {
    const row = await repo.get(${type}, req.params.id)
    return row ? view('${path}/form', { row }) : status(404)
  },

  async update(req: Req<{ id: string }>) {
    const row = await repo.get(${type}, req.params.id)
    return row ? save(req, row) : status(404)
  },

  async delete(req: Req<{ id: string }>) {
    const row = await repo.get(${type}, req.params.id)
    if (!row) return status(404)
    const result = await repo.delete(${type}, row)
    return result.ok ? redirect('/${path}') : status(409, { message: 'This ${label} is still in use.' })
  },
})
`,
    [`src/routes/${path}.ts`]: `import { group } from 'kilonova'
import { ${many}Controller } from '../controllers/${path}.ts'

export const ${many}Routes = [
${OPEN_NOTE}
  group({ prefix: '/${path}', security: false }, (r) => [
    r.get('/', ${many}Controller.index),
    r.get('/new', ${many}Controller.new),
    r.post('/', ${many}Controller.create),
    r.get('/:id', ${many}Controller.show),
    r.get('/:id/edit', ${many}Controller.edit),
    r.post('/:id', ${many}Controller.update),
    r.post('/:id/delete', ${many}Controller.delete),
  ]),
]
`,
    [`test/${path}.test.ts`]: `${testHeader(names)}
test('a ${label} is created, shown and listed', async () => {
  const client = visitor()
  assert.equal((await client.get('/${path}/new')).status, 200)
  const { location = 'no redirect' } = (await client.post('/${path}', { form: await ${one}Params() })).headers
  assert.equal((await client.get(location)).status, 200)
  assert.ok((await client.get('/${path}')).text.includes(\`href="\${location}"\`))
})

test('bad input shows the form again, with its error', async () => {
  const response = await visitor().post('/${path}', { form: { ...(await ${one}Params()), ${probe.name}: ${probe.bad} } })
  assert.equal(response.status, 422)
  assert.match(response.text, /id="${probe.name}-error"/)
})

test('a ${label} is updated', async () => {
  const { id } = await insert${type}()
  const form = await ${one}Params()
  assert.equal((await visitor().get(${url('/edit')})).status, 200)
  assert.equal((await visitor().post(${url()}, { form })).status, 302)
  const row = await repo.get(${type}, id)
  assert.deepEqual(${fields.find(({ name }) => name === probe.name)?.type === 'datetime' ? `row?.${probe.name}?.toISOString()` : `String(row?.${probe.name})`}, String(form.${probe.name}))
})

test('a ${label} is deleted', async () => {
  const { id } = await insert${type}()
  assert.equal((await visitor().post(${url('/delete')})).status, 302)
  assert.equal(await repo.get(${type}, id), null)
})
`,
  }
}
