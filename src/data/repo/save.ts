import { KilonovaError } from '../../base/error.ts'
import { withValues } from '../changeset/casting.ts'
import { checkPreloaded, childPath } from '../changeset/nested.ts'
import {
  type AssociationChange,
  type ChangeState,
  emptyState,
  isStored,
  own,
  withErrorsOf,
} from '../changeset/state.ts'
import type { DataRow } from '../driver/driver.ts'
import { compare } from '../query/comparison.ts'
import { planFor, resolve, withWhere } from '../query/plan.ts'
import { withPreloads } from '../query/query.ts'
import { preloadRows } from './read.ts'
import type { CallOptions, Session } from './session.ts'
import { atomically } from './transaction.ts'
import { deleteAll } from './write-many.ts'
import { deleteRow, type InsertOptions, insertRow, updateRow, type Written } from './write-row.ts'

/** One parent's association, while it is being saved. Errors are reported on `parent`. */
interface Step {
  session: Session
  options: CallOptions
  parent: ChangeState
  name: string
  change: AssociationChange
}

async function saveChildren(
  { session, options, parent, name, change }: Step,
  inherited: DataRow,
): Promise<Written<DataRow[]>> {
  const rows: DataRow[] = []
  for (const [index, child] of change.children.entries()) {
    const linked = withValues(child, Object.entries(inherited))
    const saved = await saveTree(session, linked, isStored(child) ? 'update' : 'insert', options)
    if (!saved.ok)
      return { ok: false, error: withErrorsOf(parent, childPath(name, change.link.many, index), saved.error) }
    if (saved.value) rows.push(saved.value)
  }
  return { ok: true, value: rows }
}

async function saveOwned(step: Step, key: unknown): Promise<Written<DataRow[]>> {
  const { session, options, parent, name, change } = step
  const { link, omitted, onReplace } = change
  // Those left out go first, to free any unique value that a new child takes over.
  for (const row of onReplace === 'keep' ? [] : omitted) {
    const child = emptyState(link.target, row)
    const gone =
      onReplace === 'delete'
        ? await deleteRow(session, child, options)
        : await updateRow(session, withValues(child, [[link.targetKey, null]]), options)
    if (!gone.ok) return { ok: false, error: withErrorsOf(parent, name, gone.error) }
  }
  return saveChildren(step, { [link.targetKey]: key })
}

async function saveShared(
  step: Step,
  key: unknown,
  { schema, from, to }: NonNullable<AssociationChange['link']['through']>,
): Promise<Written<DataRow[]>> {
  const { session, options, parent, name, change } = step
  const { targetKey } = change.link
  const saved = await saveChildren(step, {})
  if (!saved.ok) return saved
  if (change.omitted.length > 0 && change.onReplace !== 'keep') {
    const links = planFor(schema)
    const ours = withWhere(links, compare(resolve(links, from), '=', key))
    await deleteAll(
      session,
      withWhere(
        ours,
        compare(
          resolve(links, to),
          'in',
          change.omitted.map((row) => row[targetKey]),
        ),
      ),
      options,
    )
  }
  const before = isStored(parent) ? ((own(parent.data, name) ?? []) as DataRow[]) : []
  const linked = new Set(before.map((row) => row[targetKey]))
  for (const row of saved.value) {
    if (linked.has(row[targetKey])) continue
    linked.add(row[targetKey])
    const link = await insertRow(session, emptyState(schema, { [from]: key, [to]: row[targetKey] }), options)
    if (!link.ok) return { ok: false, error: withErrorsOf(parent, name, link.error) }
  }
  return saved
}

/** Saves what the row belongs to, then the row, then what belongs to it. */
async function saveTree(
  session: Session,
  parent: ChangeState,
  action: 'insert' | 'update',
  given: InsertOptions,
): Promise<Written<DataRow | null>> {
  const options = { signal: given.signal, timeoutMs: given.timeoutMs }
  if (action === 'update') checkPreloaded(parent)
  const held: DataRow = {}
  let state = parent
  for (const [name, change] of parent.associations) {
    if (change.link.kind !== 'belongsTo') continue
    const saved = await saveChildren({ session, options, parent, name, change }, {})
    if (!saved.ok) return saved
    held[name] = saved.value[0] ?? null
    state = withValues(state, [[change.link.ownKey, saved.value[0]?.[change.link.targetKey] ?? null]])
  }

  const written =
    action === 'insert' ? await insertRow(session, state, given) : await updateRow(session, state, options)
  if (!written.ok || !written.value) return written

  for (const [name, change] of parent.associations) {
    const { kind, many, ownKey, through } = change.link
    if (kind === 'belongsTo') continue
    const step = { session, options, parent, name, change }
    const saved = through
      ? await saveShared(step, written.value[ownKey], through)
      : await saveOwned(step, written.value[ownKey])
    if (!saved.ok) return saved
    const rows = change.onReplace === 'keep' ? [...saved.value, ...change.omitted] : saved.value
    held[name] = many ? rows : (rows[0] ?? null)
  }
  return { ok: true, value: Object.assign(written.value, held) }
}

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

/** Saves a valid changeset, and its associations with it or not at all. */
export async function save(
  session: Session,
  state: ChangeState,
  action: 'insert' | 'update',
  options: InsertOptions = {},
): Promise<Written<DataRow | null>> {
  if (options.onConflict && options.onConflict.action !== 'nothing') refuseChildren(state)
  const written = await write(session, state, action, options)
  // The result's type has every association that was cast, sent or not.
  if (written.ok && written.value && state.untouched.length > 0) {
    await preloadRows(session, state.untouched.reduce(withPreloads, planFor(state.schema)), [written.value], options)
  }
  return written
}

function write(
  session: Session,
  state: ChangeState,
  action: 'insert' | 'update',
  options: InsertOptions,
): Promise<Written<DataRow | null>> {
  if (state.associations.size > 0) return atomically(session, () => saveTree(session, state, action, options))
  return action === 'insert' ? insertRow(session, state, options) : updateRow(session, state, options)
}
