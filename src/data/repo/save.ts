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
import { copyRow, preloadRows, readOne } from './read.ts'
import type { CallOptions, Session } from './session.ts'
import { atomically } from './transaction.ts'
import { deleteAll } from './write-many.ts'
import {
  deleteRow,
  goneMeanwhile,
  type InsertOptions,
  insertRow,
  keyTest,
  updateRow,
  type Written,
} from './write-row.ts'

/** One parent's association, while it is being saved. Errors are reported on `parent`. */
interface Step {
  session: Session
  options: CallOptions
  parent: ChangeState
  name: string
  change: AssociationChange
}

/** `inherited` is the foreign key that ties a has-one or has-many child to its parent. */
async function saveChild(
  { session, options, change }: Step,
  child: ChangeState,
  wasLoaded: boolean,
  inherited: DataRow,
): Promise<Written<DataRow | null>> {
  const linked = withValues(child, Object.entries(inherited))
  if (!isStored(child)) return saveTree(session, linked, 'insert', options)
  if (wasLoaded) return saveTree(session, { ...linked, within: inherited }, 'update', options)
  // A key does not prove that a row is stored. An id is never that of a new row, and a foreign key to it will check it.
  const isId = child.schema.primaryKey.some((name) => child.schema.fields.get(name)?.identity)
  const isReferredTo = change.link.kind === 'belongsTo' || change.link.kind === 'manyToMany'
  if (isId && isReferredTo) return saveTree(session, linked, 'update', options)
  const stored = await readOne(session, withWhere(planFor(child.schema), keyTest(child)), options)
  if (!stored) return isId ? goneMeanwhile(child) : saveTree(session, linked, 'insert', options)
  // Its parent is the one that is stored, whatever the given row says.
  const parents = Object.keys(inherited).map((name) => [name, stored[name]])
  const current = { ...child, data: Object.assign(copyRow(child.data), Object.fromEntries(parents)) }
  return saveTree(session, withValues(current, Object.entries(inherited)), 'update', options)
}

async function saveChildren(step: Step, inherited: DataRow): Promise<Written<DataRow[]>> {
  const { parent, name, change } = step
  const rows: DataRow[] = []
  for (const [index, child] of change.children.entries()) {
    const saved = await saveChild(step, child, change.wasLoaded[index] === true, inherited)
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
    const child = { ...emptyState(link.target, row), within: { [link.targetKey]: key } }
    const gone =
      onReplace === 'delete'
        ? await deleteRow(session, child, options)
        : await updateRow(session, withValues(child, [[link.targetKey, null]]), options)
    // One that has been deleted, or has moved to another parent, is left out already.
    if (!gone.ok && !gone.error.stale) return { ok: false, error: withErrorsOf(parent, name, gone.error) }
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
  const before = change.children.filter((_child, index) => change.wasLoaded[index])
  const linked = new Set(before.map(({ data }) => own(data, targetKey)))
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
  // A new row has no children yet, whatever its data holds.
  const changes = [...parent.associations].map(
    ([name, change]) => [name, action === 'update' ? change : { ...change, wasLoaded: [], omitted: [] }] as const,
  )
  const held: DataRow = {}
  let state = parent
  for (const [name, change] of changes) {
    if (change.link.kind !== 'belongsTo') continue
    const saved = await saveChildren({ session, options, parent, name, change }, {})
    if (!saved.ok) return saved
    held[name] = saved.value[0] ?? null
    state = withValues(state, [[change.link.ownKey, saved.value[0]?.[change.link.targetKey] ?? null]])
  }

  const written =
    action === 'insert' ? await insertRow(session, state, given) : await updateRow(session, state, options)
  // Without the keys of rows that are now rolled back.
  if (!written.ok) return { ok: false, error: { ...written.error, changes: parent.changes } }
  if (!written.value) return written

  for (const [name, change] of changes) {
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

/** An insert that is skipped takes back the rows that were saved for it to belong to. */
async function writeTree(
  session: Session,
  state: ChangeState,
  action: 'insert' | 'update',
  options: InsertOptions,
): Promise<Written<DataRow | null>> {
  const result = await atomically<DataRow, ChangeState | 'skipped'>(session, async () => {
    const written = await saveTree(session, state, action, options)
    if (!written.ok) return written
    return written.value ? { ok: true, value: written.value } : { ok: false, error: 'skipped' }
  })
  if (result.ok) return result
  return result.error === 'skipped' ? { ok: true, value: null } : { ok: false, error: result.error }
}

function write(
  session: Session,
  state: ChangeState,
  action: 'insert' | 'update',
  options: InsertOptions,
): Promise<Written<DataRow | null>> {
  if (state.associations.size > 0) return writeTree(session, state, action, options)
  return action === 'insert' ? insertRow(session, state, options) : updateRow(session, state, options)
}
