import { KilonovaError } from '../../base/error.ts'
import { checkOptions, oneOf } from '../../base/options.ts'
import {
  copyRow,
  differsFromLoaded,
  forgetLoaded,
  loadedAssociation,
  wasPreloaded,
  wasRead,
  wasWritten,
} from '../query/as-loaded.ts'
import { Invalid } from '../schema/field-type.ts'
import { type Link, linkOf } from '../schema/link.ts'
import { columnOf, type Schema } from '../schema/schema.ts'
import { withValues } from './casting.ts'
import { type CastChild, castChildren, type StateIfChangeset, toStates, withChildErrors } from './children.ts'
import { refuseBlindEmbeds } from './embeds.ts'
import { keyOf, ownsRows, seatOf } from './identity.ts'
import { isAsPreloaded, refuseEditedBack } from './in-place.ts'
import { loadedUnder, type Seated, withMovesSettled } from './moves.ts'
import { nestedParams } from './nested-params.ts'
import {
  type AssociationChange,
  type ChangeState,
  type Data,
  emptyState,
  isStored,
  type OnReplace,
  own,
  toList,
  withError,
  withoutErrorsOf,
} from './state.ts'

export const LEFT_OUT: Invalid = new Invalid('left_out', "can't leave out existing items")

export interface Options {
  onReplace?: OnReplace | undefined
}

function onReplaceIn(owner: string, options: Options): OnReplace | undefined {
  checkOptions(owner, options, ['onReplace'])
  oneOf('onReplace', options.onReplace, ['keep', 'delete', 'nullify'])
  return options.onReplace
}

/** For an update. It cannot be checked sooner: a new row may also have its key already. */
export function checkPreloaded(state: ChangeState): void {
  const { associations } = state
  refuseBlindEmbeds(state)
  for (const [name, { link, origin, isPreloaded, onReplace }] of associations) {
    if (isPreloaded || origin === 'nested') continue
    if (link.kind === 'belongsTo' && origin === 'put' && onReplace !== 'delete') continue
    throw new KilonovaError(
      'KN_BAD_QUERY',
      `Preload "${name}" before changing it, so that its existing rows are known.`,
    )
  }
}

/** Tells which of the children were there before, and which of those that were are left out. */
export function compared(
  link: Link,
  existing: readonly Data[],
  children: readonly ChangeState[],
): Pick<AssociationChange, 'wasLoaded' | 'omitted'> {
  const keys = children.map((child) => keyOf(link.target, child.data))
  const [kept, loaded] = [new Set(keys), new Set(existing.map((row) => keyOf(link.target, row)))]
  return {
    wasLoaded: keys.map((key) => key !== undefined && loaded.has(key)),
    omitted: existing.filter((row) => !kept.has(keyOf(link.target, row))),
  }
}

const lacksKey = (schema: Schema, row: Data) => wasPreloaded(row) && keyOf(schema, row) === undefined

/** Such rows would be taken for new ones, or left where they are. Only another parent can be put without knowing the old. */
function refuseUnkeyed(name: string, existing: readonly Data[], { link, origin, onReplace, children }: Given): void {
  const { target, kind } = link
  const isReplaced = kind === 'belongsTo' && origin === 'put' && onReplace !== 'delete'
  if (!(isReplaced ? children.map(({ data }) => data) : existing).some((row) => lacksKey(target, row))) return
  throw new KilonovaError(
    'KN_BAD_QUERY',
    `The rows of "${name}" were preloaded without their primary key. Select ${target.primaryKey.join(' and ')} too.`,
  )
}

type Given = Pick<AssociationChange, 'link' | 'children' | 'onReplace' | 'origin' | 'isPreloaded'>

/** Rows that are given with `onReplace: 'keep'` join those of an earlier call, whose word on the rest stands. */
function joined(earlier: AssociationChange, given: Given): Given {
  const keyIn = ({ data }: ChangeState) => keyOf(given.link.target, data)
  const named = new Set(earlier.children.flatMap((child) => keyIn(child) ?? []))
  const added = given.children.filter((child) => !(isUntouched(child) && named.has(keyIn(child) ?? '')))
  return {
    ...given,
    children: [...earlier.children, ...added],
    onReplace: earlier.onReplace,
    origin: earlier.origin === 'cast' ? 'cast' : given.origin,
  }
}

function withChildren(state: ChangeState, name: string, existing: readonly Data[], given: Given): ChangeState {
  const earlier = given.link.many && given.onReplace === 'keep' && state.associations.get(name)
  return earlier
    ? withOnly(withoutErrorsOf(state, name, earlier.children, LEFT_OUT), name, existing, joined(earlier, given))
    : withOnly(state, name, existing, given)
}

function withOnly(state: ChangeState, name: string, existing: readonly Data[], given: Given): ChangeState {
  const { link, children, onReplace } = given
  if (existing.length > 0 && link.target.primaryKey.length === 0) {
    throw new KilonovaError(
      'KN_BAD_QUERY',
      `The existing rows of "${name}" cannot be told apart: ${link.target.label} needs a primary key.`,
    )
  }
  if (link.target.primaryKey.length > 0) refuseUnkeyed(name, existing, given)
  if (!link.many && children.length > 1)
    throw new KilonovaError('KN_BAD_QUERY', `"${name}" holds one row, and was given ${children.length}.`)
  const change = {
    ...given,
    ...compared(link, existing, children),
    loadedBy: loadedAssociation(state.data, name)?.plan,
  }
  const associations = new Map(state.associations).set(name, change)
  const next = withChildErrors({ ...state, associations }, name, link.many, children)
  // A has-one cannot keep its row beside another.
  const hasNoFate = !onReplace || (onReplace === 'keep' && !link.many && children.length > 0)
  if (!ownsRows(link) || change.omitted.length === 0 || !hasNoFate) return next
  return withError(next, name, LEFT_OUT, { taken: change.omitted.map((row) => seatOf(link, keyOf(link.target, row))) })
}

/** The rows that `castAssoc` is at work on, outermost first. Casting is synchronous, so it is empty between calls. */
const enclosing: { state: ChangeState; rows?: Map<string, Seated> }[] = []

function findInEnclosing(seat: string): { row: Data; seat: string } | undefined {
  for (const level of enclosing) {
    level.rows ??= loadedUnder(level.state.schema, level.state.data)
    const found = level.rows.get(seat)
    if (found) return { row: found.row, seat }
  }
  return undefined
}

export function castAssociation(state: ChangeState, name: string, cast: CastChild, options: Options): ChangeState {
  const onReplace = onReplaceIn('castAssoc()', options)
  const link = linkOf(state.schema, name)
  const items = nestedParams(state.params, name, link.many)
  if (items === undefined) return { ...state, untouched: [...state.untouched, name] }
  if (items instanceof Invalid) return withError(state, name, items)
  const existing = isStored(state) ? toList(own(state.data, name)) : []
  const owned = ownsRows(link) && {
    // A child's composite key may include the parent's, which the client does not get to choose.
    inherited: { [link.targetKey]: own(state.data, link.ownKey) },
    elsewhere: (key: string) => findInEnclosing(seatOf(link, key)),
  }
  enclosing.push({ state })
  try {
    const children = castChildren(link.target, items, { existing, many: link.many, isShared: !owned, ...owned }, cast)
    const isPreloaded = own(state.data, name) !== undefined
    return withMovesSettled(
      withChildren(state, name, existing, { link, children, onReplace, origin: 'cast', isPreloaded }),
    )
  } finally {
    enclosing.pop()
  }
}

/** The rows that were there before. The data's own property says, unless it is what was edited. */
function rowsBefore({ data }: ChangeState, name: string, given: unknown): readonly Data[] | undefined {
  const [held, loaded] = [own(data, name), loadedAssociation(data, name)]
  if (loaded && held === given) refuseEditedBack(loaded, name, toList(given))
  if (loaded && (held === loaded.held || held === given)) return loaded.rows
  return held === given && held !== null ? undefined : toList(held)
}

interface Putting {
  readonly stateIfChangeset: StateIfChangeset
  /** The plain rows that the one at hand is inside of. */
  readonly trail: readonly Data[]
}

/** Rows are matched by their keys, so this one would be taken for another. */
function refuseEditedKey(schema: Schema, row: Data): void {
  const name = wasPreloaded(row) && schema.primaryKey.find((name) => differsFromLoaded(row, name, row[name]))
  if (!name) return
  throw new KilonovaError(
    'KN_BAD_QUERY',
    `The key "${name}" of a preloaded row of ${schema.label} was changed in place. Pass change(schema, row, { ${name} }), or a copy for a new row.`,
  )
}

function putRows(
  state: ChangeState,
  name: string,
  given: unknown,
  putting: Putting,
  how: Pick<AssociationChange, 'onReplace' | 'origin'>,
): ChangeState {
  const link = linkOf(state.schema, name)
  const { target } = link
  const isHeld = !state.isBare && own(state.data, name) !== undefined
  const existing = isHeld && isStored(state) ? rowsBefore(state, name, given) : []
  for (const row of existing ?? []) refuseEditedKey(target, row)
  const byKey = new Map(existing?.map((row) => [keyOf(target, row), row]))
  const children = toStates(target, given, putting.stateIfChangeset, (row) => {
    refuseEditedKey(target, row)
    const key = keyOf(target, row)
    const itself = !existing || wasPreloaded(row) ? row : undefined
    return fromRow(link, row, key === undefined ? undefined : (byKey.get(key) ?? itself), putting)
  })
  if (existing) return withChildren(state, name, existing, { ...how, link, children, isPreloaded: isHeld })
  // The data is a copy that holds the new rows already. The old ones are read, as they are for a row inside another.
  const origin = link.kind === 'belongsTo' ? how.origin : 'nested'
  return withChildren(state, name, [], { onReplace: how.onReplace, origin, link, children, isPreloaded: false })
}

/** What differs between a row and the preloaded one that it is, or is a copy of, becomes changes. */
function editsOf({ target: schema, targetKey }: Link, row: Data, loaded: Data): ChangeState {
  // A copy's value is also an edit if an earlier save from the preloaded row has replaced it.
  const isPutBack = (name: string) => row !== loaded && name !== targetKey && wasWritten(loaded, name)
  const edited = [...schema.columns].flatMap(([name, { primaryKey }]) =>
    !primaryKey && own(row, name) !== undefined && (isPutBack(name) || differsFromLoaded(loaded, name, row[name]))
      ? [name]
      : [],
  )
  if (edited.length === 0) return { ...emptyState(schema, loaded), isUnverified: row === loaded && !wasRead(row) }
  const data = copyRow(loaded)
  for (const name of edited.filter(isPutBack)) delete data[name]
  // What was edited in place can no longer say what was there before.
  for (const name of edited.filter((name) => differsFromLoaded(loaded, name, loaded[name]))) {
    delete data[name]
    forgetLoaded(loaded, name)
  }
  return withValues(
    emptyState(schema, data),
    edited.map((name) => [name, row[name]]),
  )
}

const isUntouched = ({ changes, errors, associations, isUnverified }: ChangeState) =>
  changes.size + errors.length + associations.size === 0 && !isUnverified

/** Whether a row's property only repeats what was preloaded, or what its foreign key says. */
function saysNothing({ data }: ChangeState, change: AssociationChange): boolean {
  const { link, children, wasLoaded, omitted, isPreloaded } = change
  if (!children.every(isUntouched)) return false
  if (isPreloaded) return omitted.length === 0 && wasLoaded.every(Boolean)
  const [key, [parent]] = [own(data, link.ownKey), children]
  if (link.kind !== 'belongsTo' || key === undefined) return false
  if (!parent) return key === null
  // A parent that brings its key may still be new, unless it was read or the key is an id.
  const exists = !parent.isBare || columnOf(link.target, link.targetKey).identity === true
  return exists && key !== null && own(parent.data, link.targetKey) === key
}

/** A row that is shared and brings its key is there to be linked, and may carry whatever its query added. */
function refuseUnknownProperties(link: Link, row: Data, loaded: Data | undefined): void {
  const { target } = link
  if (!ownsRows(link) && keyOf(target, row) !== undefined) return
  const isUnknown = (name: string) =>
    row[name] !== undefined && !target.fields.has(name) && !target.associations.has(name) && !(loaded && name in loaded)
  const name = Object.keys(row).find(isUnknown)
  if (name !== undefined)
    throw new KilonovaError('KN_BAD_QUERY', `A row for ${target.label} has "${name}", which is none of its fields.`)
}

/** A plain row as a state, with the rows inside it. `preloaded` is the parent's row with its key, if that is known. */
export function fromRow(
  link: Link,
  row: Data,
  preloaded: Data | undefined,
  { stateIfChangeset, trail }: Putting,
): ChangeState {
  // A row that was read at another time differs from the preloaded one without anyone having edited it.
  const loaded = preloaded && wasRead(row) ? row : preloaded
  const schema = link.target
  if (trail.includes(row)) throw new KilonovaError('KN_BAD_QUERY', `A row for ${schema.label} is inside itself.`)
  refuseUnknownProperties(link, row, loaded)
  const putting = { stateIfChangeset, trail: [...trail, row] }
  let state = loaded ? editsOf(link, row, loaded) : { ...emptyState(schema, row), isBare: true }
  for (const [name, { kind, key }] of schema.associations) {
    const given = own(row, name)
    if (given === undefined) continue
    if (loaded && given === own(loaded, name) && isAsPreloaded(schema, loaded, name)) continue
    // A pointer back to the row that this one is inside of.
    if (kind === 'belongsTo' && key === link.targetKey && given === trail.at(-1)) continue
    const next = putRows(state, name, given, putting, { onReplace: undefined, origin: 'nested' })
    if (!saysNothing(state, next.associations.get(name) as AssociationChange)) state = next
  }
  return state
}

export function putAssociation(
  state: ChangeState,
  name: string,
  given: unknown,
  stateIfChangeset: StateIfChangeset,
  options: Options,
): ChangeState {
  const onReplace = onReplaceIn('putAssoc()', options)
  const { kind, ownKey } = linkOf(state.schema, name)
  const changes = new Map(state.changes)
  // The app's later word replaces its earlier one. What a client sent stays, and is refused if it disagrees.
  if (kind === 'belongsTo' && !state.permitted.includes(ownKey)) changes.delete(ownKey)
  const putting = { stateIfChangeset, trail: [] }
  return withMovesSettled(putRows({ ...state, changes }, name, given, putting, { onReplace, origin: 'put' }))
}
