import { type ChangeState, type Data, own, toList } from '../../changeset/state.ts'
import type { DataRow } from '../../driver/driver.ts'
import { copyRow, loadRow } from '../../query/as-loaded.ts'
import { wholeRow } from '../../query/expression.ts'
import { givenRows, matchesGiven } from '../../query/given.ts'
import { type Plan, planFor, withWhere } from '../../query/plan.ts'
import { linkOf } from '../../schema/link.ts'
import type { Schema } from '../../schema/schema.ts'
import { sql } from '../../sql/sql.ts'
import type { CallOptions, Gateway } from '../gateway.ts'
import { preloadRows } from '../preload.ts'
import { goneMeanwhile } from '../write-row.ts'
import { lookUpRows } from './look-up.ts'
import { groupBy, keyTexts, type Node, Refused, type Tree, textOf } from './tree.ts'

// Reads a saved tree back, so that the result is what the database holds after its triggers and cascades.

type Rows = ReadonlyMap<Node, DataRow>

const rowOf = (node: Node, rows: Rows): Data => rows.get(node) ?? node.stored ?? {}

const leavesRowsOut = ({ schema, where, joins, limit, offset, distinct }: Plan) =>
  !schema || where.length + joins.length > 0 || limit !== undefined || offset !== undefined || distinct !== undefined

/** The preloads that read what these changesets name, in the order and to the depth that they were loaded with. */
function preloadsFor(
  schema: Schema,
  states: readonly ChangeState[],
  saved: (schema: Schema) => Data[],
  loaded?: Plan['preloads'],
): Map<string, Plan> {
  const preloads = new Map(loaded)
  for (const name of new Set(states.flatMap(({ associations, untouched }) => [...associations.keys(), ...untouched]))) {
    const { target } = linkOf(schema, name)
    const changes = states.flatMap(({ associations }) => associations.get(name) ?? [])
    const before = changes.find(({ loadedBy }) => loadedBy)?.loadedBy ?? loaded?.get(name)
    const inner = preloadsFor(
      target,
      changes.flatMap(({ children }) => children),
      saved,
      before?.preloads,
    )
    const isPlain = before?.schema && before.joins.length + before.groupBy.length === 0
    const plan = {
      ...planFor(target),
      orderBy: isPlain ? before.orderBy : [],
      preloads: inner,
    }
    preloads.set(name, plan)
    if (!before || !leavesRowsOut(before) || target.primaryKey.length === 0) continue
    // Rows that the preload left out may be many, or not for these eyes.
    const known = [...saved(target), ...states.flatMap(({ data }) => toList(own(data, name)))]
    const given = givenRows(
      target,
      target.primaryKey,
      known.map((row) => keyTexts(target, row)),
    )
    preloads.set(
      name,
      withWhere(plan, sql`exists (select from ${given} where ${matchesGiven(target, target.primaryKey)})`),
    )
  }
  return preloads
}

/** Refuses the save if a row that it keeps is gone: a delete may have cascaded along a key that the plan knew nothing of. */
async function checkKept(
  gateway: Gateway,
  nodes: readonly Node[],
  rows: Rows,
  options: CallOptions,
): Promise<Map<Data, DataRow>> {
  const all = new Map<Data, DataRow>()
  const keyed = nodes.filter(({ state, isLink }) => !isLink && state.schema.primaryKey.length > 0)
  for (const [schema, group] of groupBy(keyed, ({ state }) => state.schema)) {
    const found = await lookUpRows(gateway, schema, [...new Set(group.map((node) => rowOf(node, rows)))], options)
    const gone = group.find((node) => !found.has(rowOf(node, rows)))
    if (gone) throw new Refused(gone, goneMeanwhile(gone.state))
    for (const [key, row] of found) all.set(key, row)
  }
  return all
}

/** Refuses the save if it wrote below a row that has moved to another parent. A row that is itself written has its own guard. */
async function checkSeats(
  gateway: Gateway,
  { nodes, removals }: Tree,
  rows: Rows,
  options: CallOptions,
): Promise<void> {
  const touched = new Set([...rows.keys(), ...removals.map(({ parent }) => parent)])
  for (const node of touched) for (const source of node.keys.values()) if (source) touched.add(source.node)
  const above = nodes.filter((node) => touched.has(node) && !rows.has(node) && node.within.size > 0)
  const found = await checkKept(gateway, above, rows, options)
  for (const node of above) {
    const text = (column: string, value: unknown) => textOf(node.state.schema, column, value)
    const isSeated = [...node.within].every(([column, seat]) => {
      const [now, before] = [found.get(rowOf(node, rows)), node.stored].map((row) => text(column, row?.[column]))
      return now === before || ('node' in seat && now === text(column, rowOf(seat.node, rows)[seat.column]))
    })
    if (!isSeated) throw new Refused(node, goneMeanwhile(node.state))
  }
}

export async function readResult(gateway: Gateway, tree: Tree, rows: Rows, options: CallOptions): Promise<DataRow> {
  const { root, nodes, removals } = tree
  const { schema } = root.state
  const hasDeletes = removals.some(({ action }) => action === 'delete')
  await checkSeats(gateway, tree, rows, options)
  const found = await checkKept(gateway, hasDeletes ? nodes : [root], rows, options)
  const fresh = found.get(rowOf(root, rows))
  if (fresh) loadRow(fresh, { ...wholeRow(schema), load: undefined }, gateway.cipher)
  const row = fresh ?? copyRow(rowOf(root, rows))
  const saved = (target: Schema) =>
    nodes.filter(({ state }) => state.schema === target).map((node) => rowOf(node, rows))
  await preloadRows(gateway, { ...planFor(schema), preloads: preloadsFor(schema, [root.state], saved) }, [row], options)
  return row
}
