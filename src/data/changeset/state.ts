import type { Plan } from '../query/plan.ts'
import { defaultValue } from '../schema/field.ts'
import type { Invalid } from '../schema/field-type.ts'
import type { Link } from '../schema/link.ts'
import { fieldOf, type Schema } from '../schema/schema.ts'

export type Data = Readonly<Record<string, unknown>>

/** The key for errors that belong to no one field. */
export const BASE = 'base'

/** How to report the violation of a constraint. */
export interface ConstraintMessage {
  readonly kind: 'unique' | 'foreignKey' | 'check'
  readonly fields: readonly string[]
  readonly name: string | undefined
  readonly message: string | undefined
}

/** What becomes of existing children that a change leaves out. */
export type OnReplace = 'keep' | 'delete' | 'nullify'

export interface AssociationChange {
  readonly link: Link
  readonly children: readonly ChangeState[]
  /** For each child, whether it is among the preloaded rows. */
  readonly wasLoaded: readonly boolean[]
  readonly omitted: readonly Data[]
  readonly onReplace: OnReplace | undefined
  /** The children came from a client, from `putAssoc`, or from a property of a row that `putAssoc` was given. */
  readonly origin: 'cast' | 'put' | 'nested'
  /** Whether the existing rows were preloaded, and by what query if that is known. */
  readonly isPreloaded: boolean
  readonly loadedBy: Plan | undefined
}

/** An error that a move within the same tree takes back: once these rows are all taken, or this one is let go. */
export type Proviso = { readonly taken: readonly string[] } | { readonly letGo: string }

export type FieldError = readonly [path: string, fault: Invalid, unless?: Proviso | undefined]

/** A changeset's contents. Functions over it return a new one. */
export interface ChangeState {
  readonly schema: Schema
  readonly data: Data
  readonly params: Data
  /** The fields that `cast` was allowed to take. */
  readonly permitted: readonly string[]
  readonly timeZone: string
  readonly changes: ReadonlyMap<string, unknown>
  /** The columns that were given the value that the data has. */
  readonly restated: ReadonlyMap<string, unknown>
  readonly errors: readonly FieldError[]
  readonly constraints: readonly ConstraintMessage[]
  readonly associations: ReadonlyMap<string, AssociationChange>
  /** Associations that were cast, and that the client did not send. */
  readonly untouched: readonly string[]
  /** The items that each embed was given, valid or not. */
  readonly embeds: ReadonlyMap<string, Pick<AssociationChange, 'children' | 'origin'>>
  /** Values that the stored row must still have, besides its key, for a write to reach it. */
  readonly within: Data
  readonly lock: string | undefined
  readonly stale: boolean
  /** Made from a plain row that no preloaded one could be compared with. */
  readonly isBare: boolean
  /** Made from a plain row that only the parent's data vouches for. It may have been edited there. */
  readonly isUnverified: boolean
}

const NONE: ReadonlyMap<string, never> = new Map<string, never>()

export function emptyState(schema: Schema, data: Data): ChangeState {
  return {
    schema,
    data,
    params: {},
    permitted: [],
    timeZone: 'UTC',
    changes: NONE,
    restated: NONE,
    errors: [],
    constraints: [],
    associations: NONE,
    untouched: [],
    embeds: NONE,
    within: {},
    lock: undefined,
    stale: false,
    isBare: false,
    isUnverified: false,
  }
}

export function withError(state: ChangeState, path: string, fault: Invalid, unless?: Proviso): ChangeState {
  return { ...state, errors: [...state.errors, [path, fault, unless]] }
}

/** Takes on a child's errors, under `path`. */
export function withErrorsOf(state: ChangeState, path: string, child: ChangeState): ChangeState {
  if (child.errors.length === 0) return state
  return { ...state, stale: state.stale || child.stale, errors: [...state.errors, ...nestedErrors(path, child)] }
}

/** Takes back what `name` got from these children, and any of `others`. */
export function withoutErrorsOf(
  state: ChangeState,
  name: string,
  children: readonly ChangeState[],
  ...others: Invalid[]
): ChangeState {
  const faults = new Set([...children.flatMap(({ errors }) => errors.map(([, fault]) => fault)), ...others])
  return { ...state, errors: state.errors.filter(([path, fault]) => !(isUnder(name, path) && faults.has(fault))) }
}

export function nestedErrors(path: string, child: ChangeState): ChangeState['errors'] {
  return child.errors.map(([inner, ...rest]) => [joinPath(path, inner), ...rest])
}

/** `base` stands for the row at `path`, which is empty for the outermost. */
export function joinPath(path: string, inner: string): string {
  return path === '' ? inner : inner === BASE ? path : `${path}.${inner}`
}

export const childPath = (name: string, many: boolean, index: number): string => (many ? `${name}.${index}` : name)

export function toList(value: unknown): Data[] {
  return value == null ? [] : Array.isArray(value) ? value : [value as Data]
}

export const isUnder = (name: string, path: string): boolean => path === name || path.startsWith(`${name}.`)

export function hasError(state: ChangeState, name: string): boolean {
  return state.errors.some(([path]) => isUnder(name, path))
}

/** Reads an own property only: a field may be called `constructor`. */
export function own(data: Data, name: string): unknown {
  return Object.hasOwn(data, name) ? data[name] : undefined
}

/** The change, else the data, else the default. */
export function currentValue(state: ChangeState, name: string): unknown {
  const spec = fieldOf(state.schema, name)
  const value = state.changes.has(name) ? state.changes.get(name) : own(state.data, name)
  return value === undefined ? defaultValue(spec) : value
}

/** Whether the data is a row that has been stored, as far as its key can tell. */
export function isStored({ schema, data }: Pick<ChangeState, 'schema' | 'data'>): boolean {
  return schema.primaryKey.length > 0 && schema.primaryKey.every((name) => own(data, name) != null)
}
