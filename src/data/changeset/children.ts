import { KilonovaError } from '../../base/error.ts'
import { Invalid } from '../schema/field-type.ts'
import { fieldOf, type Schema } from '../schema/schema.ts'
import { Sql } from '../sql/sql.ts'
import { keyOf } from './identity.ts'
import { type ChangeState, childPath, type Data, emptyState, nestedErrors, withError } from './state.ts'

// What associations and embeds have in common: turning items into the states of children.

export type CastChild = (data: Data, params: Data) => ChangeState
export type StateIfChangeset = (value: unknown) => ChangeState | undefined

const NOT_FOUND = new Invalid('not_found', 'does not exist')

/** Whether a new row is given its key, so that a key which no row has is a mistake and not a new row. */
function hasGeneratedKey(schema: Schema): boolean {
  return schema.primaryKey.some((name) => {
    const { identity, default: made } = fieldOf(schema, name)
    return identity || typeof made === 'function' || made instanceof Sql
  })
}

interface Candidates {
  readonly existing: readonly Data[]
  readonly many: boolean
  /** Whether the one existing row may be others' too, so that a blank key asks for a new one. */
  readonly isShared?: boolean
  /** The part of each key that the parent decides. */
  readonly inherited?: Data
  /** The row with this key under another parent, which the client may take only if that one lets it go. */
  readonly elsewhere?: ((key: string) => { row: Data; seat: string } | undefined) | undefined
}

/**
 * Casts each item against the existing child that has its key. Only preloaded children are candidates, so a client that
 * sends another row's id gets an error and never that row.
 */
export function castChildren(
  schema: Schema,
  items: readonly Data[],
  { existing, many, isShared, inherited, elsewhere }: Candidates,
  cast: CastChild,
): ChangeState[] {
  const byKey = new Map(existing.map((row) => [keyOf(schema, row), row]))
  const seen = new Set<string>()
  const [keyName = ''] = schema.primaryKey
  return items.map((params) => {
    const key = keyOf(schema, { ...params, ...inherited }, '')
    const isFirst = key !== undefined && seen.size < seen.add(key).size
    const isNew = many || (isShared && Object.hasOwn(params, keyName))
    const match = key === undefined ? (isNew ? undefined : existing[0]) : isFirst ? byKey.get(key) : undefined
    const moved = isFirst && !match ? elsewhere?.(key) : undefined
    const child = cast(match ?? moved?.row ?? {}, params)
    if (child.schema !== schema)
      throw new KilonovaError('KN_BAD_QUERY', `The function must return a changeset for ${schema.label}.`)
    if (moved) return withError(child, keyName, NOT_FOUND, { letGo: moved.seat })
    return key !== undefined && !match && hasGeneratedKey(schema) ? withError(child, keyName, NOT_FOUND) : child
  })
}

/** The states of the rows or changesets that the app's code gave. */
export function toStates(
  target: Schema,
  given: unknown,
  stateIfChangeset: StateIfChangeset,
  fromRow = (row: Data) => emptyState(target, row),
): ChangeState[] {
  return (given === null ? [] : [given].flat()).map((child) => {
    const state = stateIfChangeset(child) ?? (typeof child === 'object' && child && fromRow(child as Data))
    if (state && state.schema === target) return state
    throw new KilonovaError('KN_BAD_QUERY', `Expected rows or changesets for ${target.label}.`)
  })
}

export function withChildErrors(
  state: ChangeState,
  name: string,
  many: boolean,
  children: readonly ChangeState[],
): ChangeState {
  return {
    ...state,
    errors: [...state.errors, ...children.flatMap((child, index) => nestedErrors(childPath(name, many, index), child))],
  }
}
