import { execFileSync } from 'node:child_process'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { interleave } from '../lib/rounds.js'
import { times } from '../lib/workload.js'

/** One schema, which belongs to another, and five routes that use it. */
const resource = (n) => `import { allow, group, json, status } from 'kilonova'
import { belongsTo, cast, field, from, schema, timestamps } from 'kilonova/data'
import { Owner${n - (n % 10)} as Owner, repo } from './owners.ts'

const Item = schema('items${n}', { id: field.id(), title: field.string(), note${n}: field.text().nullable(), views: field.integer(),
  state: field.enum(['draft', 'live${n}']), owner_id: field.references(() => Owner), ...timestamps(), owner: belongsTo(() => Owner, 'owner_id') })

export default group({ prefix: '/shops/:shop/items${n}', security: () => allow({ id: ${n} }) }, (r) => [
  r.get('/', async (req) => json((await repo.all(from(Item).where({ owner_id: req.auth.id }).where('views', '>', 1).orderBy('title').preload('owner'))).map((item) => item.owner.name))),
  r.get('/:id', async (req) => json({ shop: req.params.shop, note: (await repo.get(Item, req.params.id))?.note${n} })),
  r.post('/', async (req) => {
    const result = await repo.insert(cast(Item, {}, req.body, ['title', 'note${n}']).required(['title']).length('title', { min: 3 }))
    return result.ok ? json(result.value) : json(result.error.errors)
  }),
  r.put('/:id', async (req) => {
    const item = await repo.get(Item, req.params.id)
    return item ? json(await repo.update(cast(Item, item, req.body, ['state']))) : status(404)
  }),
  r.delete('/:id', async (req) => json(await repo.deleteAll(from(Item).where({ id: Number(req.params.id) })))),
])
`

function writeApp(count) {
  const folder = mkdtempSync(join(import.meta.dirname, '../node_modules/.types-'))
  const lines = (make) => times(count, make).join('\n')
  const files = {
    'package.json': '{ "type": "module" }',
    'tsconfig.json': JSON.stringify({
      files: ['app.ts'],
      compilerOptions: {
        strict: true,
        noEmit: true,
        module: 'nodenext',
        allowImportingTsExtensions: true,
        skipLibCheck: true,
        types: ['node'],
      },
    }),
    'owners.ts': `import { createRepo, field, schema } from 'kilonova/data'\nexport const repo = createRepo({ dataDir: '.data' })\n${lines((n) => (n % 10 ? '' : `export const Owner${n} = schema('owners${n}', { id: field.id(), name: field.string() })`))}`,
    'app.ts': `import { createApp } from 'kilonova'\n${lines((n) => `import r${n} from './r${n}.ts'`)}\nexport default createApp({ routes: [${lines((n) => `r${n},`)}] })`,
    ...Object.fromEntries(times(count, (n) => [`r${n}.ts`, resource(n)])),
  }
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text)
  return folder
}

/** The time that `tsc` takes on one core, for apps of three sizes. */
export async function types({ rounds }) {
  const apps = new Map([100, 200, 1000].map((count) => [`${count * 5} routes, ${count} schemas`, writeApp(count)]))
  try {
    return await interleave([...apps.keys()], Math.min(rounds, 3), (name) => {
      const began = performance.now()
      execFileSync(join(import.meta.dirname, '../../node_modules/.bin/tsc'), ['-p', apps.get(name)], {
        stdio: ['ignore', 2, 2],
      })
      return { seconds: (performance.now() - began) / 1000 }
    })
  } finally {
    for (const folder of apps.values()) rmSync(folder, { recursive: true })
  }
}
