import { fromRow } from '../../changeset/associations.ts'
import { stateIfChangeset } from '../../changeset/changeset.ts'
import { keyOf, ownsRows, seatOf } from '../../changeset/identity.ts'
import { loadedUnder, type Seated, withMovesSettled } from '../../changeset/moves.ts'
import { type ChangeState, childPath, nestedErrors } from '../../changeset/state.ts'

function gatherLoaded(state: ChangeState, loaded: Map<string, Seated>): Map<string, Seated> {
  if (!state.isBare) loadedUnder(state.schema, state.data, loaded)
  for (const { children } of state.associations.values()) for (const child of children) gatherLoaded(child, loaded)
  return loaded
}

function recompared(state: ChangeState, loaded: ReadonlyMap<string, Seated>): ChangeState {
  if (state.associations.size === 0) return state
  const errors: ChangeState['errors'][number][] = []
  const associations = new Map(state.associations)
  for (const [name, change] of associations) {
    const { link } = change
    const children = change.children.map((child, index) => {
      const before = child.isBare && ownsRows(link) && loaded.get(seatOf(link, keyOf(link.target, child.data)))
      // The changeset is valid, so any error that a child still has is one that a move took back.
      const known = before
        ? fromRow(link, child.data, before.row, { stateIfChangeset, trail: [state.data] })
        : { ...child, errors: [] }
      const next = recompared(known, loaded)
      errors.push(...nestedErrors(childPath(name, link.many, index), next))
      return { ...next, errors: [] }
    })
    associations.set(name, { ...change, children })
  }
  return { ...state, associations, errors: [...state.errors, ...errors] }
}

/** A copy of a row that was preloaded under another parent may be edited too. Only the whole tree can tell how. */
export function withMovedCopiesCompared(root: ChangeState): ChangeState {
  return withMovesSettled(recompared(root, gatherLoaded(root, new Map())))
}
