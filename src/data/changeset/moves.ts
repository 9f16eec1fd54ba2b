import { loadedAssociation } from '../query/as-loaded.ts'
import { linkOf } from '../schema/link.ts'
import type { Schema } from '../schema/schema.ts'
import { keyOf, ownsRows, seatOf } from './identity.ts'
import { type ChangeState, type Data, own, toList } from './state.ts'

// A row moves when one parent in a changeset's tree lets it go and another takes it.

/** A preloaded child, and the row that it was loaded under. */
export interface Seated {
  readonly row: Data
  readonly parent: Data
}

/** The has-one and has-many rows that are preloaded below `data`, at any depth, by their seats. */
export function loadedUnder(schema: Schema, data: Data, found = new Map<string, Seated>()): Map<string, Seated> {
  for (const name of schema.associations.keys()) {
    if (own(data, name) === undefined) continue
    const link = linkOf(schema, name)
    if (!ownsRows(link)) continue
    for (const row of loadedAssociation(data, name)?.rows ?? toList(data[name])) {
      const key = keyOf(link.target, row)
      if (key === undefined || found.has(seatOf(link, key))) continue
      loadedUnder(link.target, row, found.set(seatOf(link, key), { row, parent: data }))
    }
  }
  return found
}

export interface Moves {
  /** The rows that their parents leave out, and all that is preloaded below those. */
  readonly letGo: Map<string, Seated>
  /** The seats of rows that are given to a parent which did not have them. */
  readonly taken: Set<string>
}

export function movesIn(state: ChangeState, moves: Moves = { letGo: new Map(), taken: new Set() }): Moves {
  for (const { link, children, wasLoaded, omitted, onReplace } of state.associations.values()) {
    for (const row of ownsRows(link) ? omitted : []) {
      moves.letGo.set(seatOf(link, keyOf(link.target, row)), { row, parent: state.data })
      if (onReplace !== 'keep') loadedUnder(link.target, row, moves.letGo)
    }
    for (const [index, child] of children.entries()) {
      if (!wasLoaded[index]) moves.taken.add(seatOf(link, keyOf(link.target, child.data) ?? newKeyOf(child)))
      movesIn(child, moves)
    }
  }
  return moves
}

export const newKeyOf = ({ schema, data, changes }: ChangeState): string | undefined =>
  keyOf(schema, { ...data, ...Object.fromEntries(changes) })

/** Takes back the errors that a move explains: of the parent that left the row out, and of the one that named it. */
export function withMovesSettled(state: ChangeState): ChangeState {
  if (state.errors.every(([, , unless]) => !unless)) return state
  const { letGo, taken } = movesIn(state)
  const errors = state.errors.filter(
    ([, , unless]) =>
      !unless || !('letGo' in unless ? letGo.has(unless.letGo) : unless.taken.every((seat) => taken.has(seat))),
  )
  return { ...state, errors }
}
