import { KilonovaError } from '../../base/error.ts'
import type { ChangeState } from '../changeset/state.ts'
import type { DataRow } from '../driver/driver.ts'
import { planFor } from '../query/plan.ts'
import { withPreloads } from '../query/query.ts'
import type { Gateway } from './gateway.ts'
import { saveTree } from './nested/save-tree.ts'
import { preloadRows } from './preload.ts'
import { isUnread, noteRemovals, withRestated, withRewritten } from './restated.ts'
import { type InsertOptions, insertRow, updateRow, type Written } from './write-row.ts'

/** The row that an upsert replaces may have children, which the changeset cannot know and so would add to. */
function refuseChildren({ schema, associations, untouched }: ChangeState): void {
  const name = [...associations.keys(), ...untouched].find(
    (name) => schema.associations.get(name)?.kind !== 'belongsTo',
  )
  if (name === undefined) return
  throw new KilonovaError(
    'KN_BAD_QUERY',
    `An onConflict that replaces cannot save "${name}". In a transaction, upsert the row alone, preload "${name}", and update it.`,
  )
}

/** Saves a valid changeset, and its associations with it or not at all. It may throw in place of rejecting. */
export function save(
  gateway: Gateway,
  state: ChangeState,
  action: 'insert' | 'update',
  options: InsertOptions = {},
): Promise<Written<DataRow | null>> {
  if (action === 'update' && isUnread(state))
    return gateway.unbroken(() => saveInSteps(gateway, state, action, options))
  if (state.associations.size + state.untouched.length > 0) return saveInSteps(gateway, state, action, options)
  return action === 'insert' ? insertRow(gateway, state, options) : updateRow(gateway, withRewritten(state), options)
}

async function saveInSteps(
  gateway: Gateway,
  given: ChangeState,
  action: 'insert' | 'update',
  options: InsertOptions,
): Promise<Written<DataRow | null>> {
  let state = withRewritten(given)
  if (action === 'update' && isUnread(state)) state = await withRestated(gateway, state, options)
  if (options.onConflict && options.onConflict.action !== 'nothing') refuseChildren(state)
  if (state.associations.size > 0) {
    const saved = await saveTree(gateway, state, action, options)
    if (saved.ok) noteRemovals(state)
    return saved
  }
  const written = await (action === 'insert' ? insertRow(gateway, state, options) : updateRow(gateway, state, options))
  // The result's type has every association that was cast, sent or not.
  if (written.ok && written.value && state.untouched.length > 0) {
    await preloadRows(gateway, state.untouched.reduce(withPreloads, planFor(state.schema)), [written.value], options)
  }
  return written
}
