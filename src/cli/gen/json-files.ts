import type { GeneratedField } from './fields.ts'
import type { Files } from './files.ts'
import type { Names } from './names.ts'
import { OPEN_NOTE, probeOf, testHeader } from './schema-files.ts'

/** A resource as a JSON API under /api. */
export function jsonFiles(names: Names, fields: readonly GeneratedField[]): Files {
  const { type, one, many, file, path, label } = names
  const probe = probeOf(fields)
  const url = `\`/api/${path}/\${id}\``
  return {
    [`src/controllers/${path}.ts`]: `import { controller, json, type Req, status } from 'kilonova'
import { from } from 'kilonova/data'
import { repo } from '../repo.ts'
import { ${type}, ${one}Changes } from '../schemas/${file}.ts'

const invalid = (errors: object) => json({ errors }, { status: 422 })

export const ${many}Controller = controller('${path}', {
  async index(req: Req) {
    const { page, size } = req.query
    return json(await repo.paginate(from(${type}).orderBy('id', 'desc'), { page, size }))
  },

  async show(req: Req<{ id: string }>) {
    const row = await repo.get(${type}, req.params.id)
    return row ? json(row) : status(404)
  },

  async create(req: Req) {
    const result = await repo.insert(${one}Changes({}, req.body))
    return result.ok ? json(result.value) : invalid(result.error.errors)
  },

  async update(req: Req<{ id: string }>) {
    const row = await repo.get(${type}, req.params.id)
    if (!row) return status(404)
    const result = await repo.update(${one}Changes(row, req.body))
    return result.ok ? json(result.value) : invalid(result.error.errors)
  },

  async delete(req: Req<{ id: string }>) {
    const row = await repo.get(${type}, req.params.id)
    if (!row) return status(404)
    const result = await repo.delete(${type}, row)
    return result.ok ? status(204) : invalid(result.error.errors)
  },
})
`,
    [`src/routes/${path}.ts`]: `import { group } from 'kilonova'
import { ${many}Controller } from '../controllers/${path}.ts'

export const ${many}Routes = [
${OPEN_NOTE}
  group({ prefix: '/api/${path}', security: false }, (r) => [
    r.get('/', ${many}Controller.index),
    r.post('/', ${many}Controller.create),
    r.get('/:id', ${many}Controller.show),
    r.match(['PUT', 'PATCH'], '/:id', ${many}Controller.update),
    r.delete('/:id', ${many}Controller.delete),
  ]),
]
`,
    [`test/${path}.test.ts`]: `${testHeader(names)}
test('a ${label} is created and listed', async () => {
  const created = await visitor().post('/api/${path}', { json: await ${one}Params() })
  assert.equal(created.status, 201)
  const listed = await visitor().get('/api/${path}')
  assert.deepEqual(listed.json<{ rows: unknown[] }>().rows, [created.json()])
})

test('bad input gets field errors', async () => {
  const response = await visitor().post('/api/${path}', { json: { ...(await ${one}Params()), ${probe.name}: ${probe.bad} } })
  assert.equal(response.status, 422)
  assert.deepEqual(Object.keys(response.json<{ errors: object }>().errors), ['${probe.name}'])
})

test('a ${label} is updated', async () => {
  const { id } = await insert${type}()
  const params = await ${one}Params()
  assert.equal((await visitor().put(${url}, { json: params })).status, 200)
  assert.deepEqual((await visitor().get(${url})).json<typeof params>().${probe.name}, params.${probe.name})
})

test('a ${label} is deleted', async () => {
  const { id } = await insert${type}()
  assert.equal((await visitor().delete(${url})).status, 204)
  assert.equal(await repo.get(${type}, id), null)
  assert.equal((await visitor().get(${url})).status, 404)
})
`,
  }
}
