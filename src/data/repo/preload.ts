// Loads associations into rows, at one query each.
import { KilonovaError } from '../../base/error.ts'
import type { DataRow } from '../driver/driver.ts'
import { loadRow, rememberAssociation } from '../query/as-loaded.ts'
import { refuseOtherKey } from '../query/of-parent.ts'
import { type Plan, rowSchemaOf } from '../query/plan.ts'
import { linkOf } from '../schema/link.ts'
import { columnOf, type Schema } from '../schema/schema.ts'
import type { Company } from '../sql/sql.ts'
import { childrenQuery, PARENT } from './children-query.ts'
import type { CallOptions, Gateway } from './gateway.ts'

async function preloadOne(
  gateway: Gateway,
  schema: Schema,
  parents: DataRow[],
  name: string,
  refined: Plan,
  options: CallOptions | undefined,
  siblings: Company | undefined,
): Promise<void> {
  const link = linkOf(schema, name)
  const { type } = columnOf(schema, link.ownKey)
  const keys = new Map<string, unknown>()
  const texts = parents.map((parent) => {
    const key = parent[link.ownKey]
    if (key === undefined)
      throw new KilonovaError('KN_BAD_QUERY', `To preload "${name}", the rows need their "${link.ownKey}". Select it.`)
    if (key === null) return undefined
    // A row that was made by hand may spell a UUID in capitals.
    const text = type.name === 'uuid' ? String(key).toLowerCase() : type.write(key)
    keys.set(text, key)
    return text
  })
  const byParent = new Map<string | undefined, DataRow[]>()
  if (keys.size > 0) {
    const { plan, textFor, keyOf } = childrenQuery(schema, link, refined)
    const { rows } = await gateway.run(textFor(keys), options, siblings)
    const asked = [...keys.keys()]
    const hasParent = plan.selection.columns.has(PARENT)
    for (const child of rows) {
      const key = keyOf(child, asked)
      if (!byParent.get(key)?.push(child)) byParent.set(key, [child])
      if (hasParent) delete child[PARENT]
      loadRow(child, refined.selection, gateway.cipher, true)
    }
    if (plan.preloads.size > 0) await preloadRows(gateway, plan, rows, options)
  }
  for (let index = 0; index < parents.length; index++) {
    const parent = parents[index] as DataRow
    const text = texts[index]
    const found = (text !== undefined && byParent.get(text)) || []
    const rows = link.many || found.length < 2 ? found : found.slice(0, 1)
    const held = link.many ? rows.slice() : (rows[0] ?? null)
    parent[name] = held
    rememberAssociation(parent, name, held, rows, refined)
  }
}

export async function preloadRows(
  gateway: Gateway,
  plan: Plan,
  rows: DataRow[],
  options?: CallOptions,
): Promise<DataRow[]> {
  const schema = rowSchemaOf(plan, 'preload()')
  for (const name of plan.preloads.keys()) refuseOtherKey(plan, name)
  // The properties are made first, so that their order does not depend on which query answers first.
  for (const name of plan.preloads.keys()) for (const row of rows) row[name] = null
  const siblings = plan.preloads.size > 1 ? {} : undefined
  await Promise.all(
    [...plan.preloads].map(([name, refined]) => preloadOne(gateway, schema, rows, name, refined, options, siblings)),
  )
  return rows
}
