import { type ChangeState, emptyState } from '../../changeset/state.ts'
import { cluesOf, DatabaseError, type DataRow } from '../../driver/driver.ts'
import { BLANK } from '../../schema/field-type.ts'
import type { Gateway } from '../gateway.ts'
import { atomically } from '../transaction.ts'
import { fieldsBehind, withViolation } from '../violation.ts'
import type { InsertOptions, Written } from '../write-row.ts'
import { withMovedCopiesCompared } from './moved-copies.ts'
import { orderOf } from './order.ts'
import { planTree } from './plan.ts'
import { readResult } from './result.ts'
import { contradiction, type Node, Refused, refuse, type Tree, textOf } from './tree.ts'
import { BatchFailed, Skipped, Writer } from './writer.ts'

// A nested save: plan the whole tree, put its writes in order, carry them out, and read the result back.

/** A deferred constraint fails at COMMIT, and names only its table and its values. */
function blame({ root, removals }: Tree, { rows }: Writer, error: DatabaseError): Refused {
  const suspects = [...rows].filter(([{ state }]) => state.schema.name === error.table).reverse()
  const holds = ([{ state }, row]: (typeof suspects)[number]) =>
    fieldsBehind(state.schema, error)
      .map((name) => textOf(state.schema, name, row[name]))
      .join(', ') === cluesOf(error)?.keyValues
  const deleted = error.sqlState === '23503' && removals.find(({ action }) => action === 'delete')
  const [node] = suspects.find(holds) ?? (deleted ? [] : suspects[0]) ?? []
  if (!node && deleted)
    return new Refused(deleted, withViolation(emptyState(deleted.link.target, deleted.row), error, 'delete'))
  const { state, stored } = node ?? root
  return new Refused(node ?? root, withViolation(state, error, stored ? 'update' : 'insert'))
}

const NOT_LINKED = contradiction('is new, and onConflict does not replace its foreign key')

/** The row that an upsert met may have kept its own parent, and then nothing refers to the new one. */
function refuseOrphans({ root }: Tree, { rows }: Writer): void {
  const { schema, associations } = root.state
  for (const [name, { link }] of associations) {
    const parent = link.kind === 'belongsTo' ? root.keys.get(link.ownKey)?.node : undefined
    if (!parent || parent.stored) continue
    const text = (node: Node, column: string) => textOf(schema, link.ownKey, rows.get(node)?.[column])
    if (text(root, link.ownKey) !== text(parent, link.targetKey)) refuse(root, name, NOT_LINKED)
  }
}

/** A foreign key may refer to a field that can be null. Copied, that would link the row to nothing. */
function refuseNullLinks({ nodes }: Tree, { rows }: Writer): void {
  for (const { keys, within } of nodes) {
    for (const [column, source] of keys) {
      const guard = within.get(column)
      if (!source || (guard && 'node' in guard)) continue
      if ((rows.get(source.node) ?? source.node.stored)?.[source.column] === null)
        refuse(source.node, source.column, BLANK)
    }
  }
}

type Ending = Refused | Skipped | BatchFailed

async function attempt(
  gateway: Gateway,
  state: ChangeState,
  action: 'insert' | 'update',
  options: InsertOptions,
  together: boolean,
): Promise<DataRow | Ending> {
  let done: [Tree, Writer] | undefined
  try {
    const result = await atomically<DataRow, Ending>(gateway, async () => {
      try {
        const tree = await planTree(gateway, state, action, options)
        const writer = new Writer(gateway, tree, options, together)
        for (const step of orderOf(tree)) await writer.run(step)
        refuseNullLinks(tree, writer)
        if (options.onConflict) refuseOrphans(tree, writer)
        const value = await readResult(gateway, tree, writer.rows, options)
        done = [tree, writer]
        return { ok: true, value }
      } catch (error) {
        if (error instanceof Refused || error instanceof Skipped || error instanceof BatchFailed)
          return { ok: false, error }
        throw error
      }
    })
    return result.ok ? result.value : result.error
  } catch (error) {
    if (done && error instanceof DatabaseError) return blame(...done, error)
    throw error
  }
}

export async function saveTree(
  gateway: Gateway,
  given: ChangeState,
  action: 'insert' | 'update',
  options: InsertOptions,
): Promise<Written<DataRow | null>> {
  const state = withMovedCopiesCompared(given)
  if (state.errors.length > 0) return { ok: false, error: { ...given, errors: state.errors } }
  let ended = await attempt(gateway, state, action, options, true)
  // Row by row, it is known which row is at fault.
  if (ended instanceof BatchFailed) ended = await attempt(gateway, state, action, options, false)
  if (ended instanceof Refused) return { ok: false, error: { ...given, errors: ended.errors, stale: ended.stale } }
  return { ok: true, value: ended instanceof Skipped ? null : (ended as DataRow) }
}
