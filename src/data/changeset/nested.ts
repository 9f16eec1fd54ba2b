import { KilonovaError } from '../../base/error.ts'
import { isEmbed } from '../schema/embed-type.ts'
import { Invalid } from '../schema/field-type.ts'
import { type Link, linkOf } from '../schema/link.ts'
import { columnOf, fieldOf, type Schema } from '../schema/schema.ts'
import { Sql } from '../sql/sql.ts'
import { applied, BLANK, withValues } from './casting.ts'
import { nestedParams } from './nested-params.ts'
import {
  type AssociationChange,
  type ChangeState,
  type Data,
  emptyState,
  hasError,
  isStored,
  nestedErrors,
  type OnReplace,
  own,
  withError,
} from './state.ts'

export type CastChild = (data: Data, params: Data) => ChangeState

export function toList(value: unknown): Data[] {
  return value == null ? [] : Array.isArray(value) ? value : [value as Data]
}

/** A primary key as comparable text. `undefined` if the values do not hold one. */
function keyOf(schema: Schema, values: Data): string | undefined {
  const parts = schema.primaryKey.map((name) => {
    const { type } = fieldOf(schema, name)
    const given = own(values, name)
    if (given == null || given === '') return undefined
    const value = type.cast(given, 'UTC')
    return value instanceof Invalid ? null : type.write(value)
  })
  return parts.length === 0 || parts.includes(undefined) ? undefined : JSON.stringify(parts)
}

/** Whether a new row is given its key, so that a key which no row has is a mistake and not a new row. */
function hasGeneratedKey(schema: Schema): boolean {
  return schema.primaryKey.some((name) => {
    const { identity, default: made } = fieldOf(schema, name)
    return identity || typeof made === 'function' || made instanceof Sql
  })
}

/**
 * Casts each item against the existing child that has its key. Only the parent's own children are candidates, so a
 * client that sends another row's id gets an error and never that row.
 */
function castChildren(
  schema: Schema,
  existing: Data[],
  items: Data[],
  many: boolean,
  inherited: Data,
  cast: CastChild,
): ChangeState[] {
  const unclaimed = new Map(existing.map((row) => [keyOf(schema, row), row]))
  const isGenerated = hasGeneratedKey(schema)
  return items.map((params) => {
    const key = keyOf(schema, { ...params, ...inherited })
    const match = key === undefined ? (many ? undefined : existing[0]) : unclaimed.get(key)
    unclaimed.delete(key)
    const child = cast(match ?? {}, params)
    if (child.schema !== schema)
      throw new KilonovaError('KN_BAD_QUERY', `The function must return a changeset for ${schema.label}.`)
    return key !== undefined && !match && isGenerated
      ? withError(child, schema.primaryKey[0] ?? '', 'does not exist')
      : child
  })
}

export const childPath = (name: string, many: boolean, index: number): string => (many ? `${name}.${index}` : name)

function withChildErrors(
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

function loadedChildren(state: ChangeState, name: string): Data[] {
  return isStored(state) ? toList(own(state.data, name)) : []
}

/** For an update. It cannot be checked sooner: a new row may also have its key already. */
export function checkPreloaded({ data, associations }: ChangeState): void {
  for (const [name, { link, isCast }] of associations) {
    if (own(data, name) !== undefined || (link.kind === 'belongsTo' && !isCast)) continue
    throw new KilonovaError(
      'KN_BAD_QUERY',
      `Preload "${name}" before changing it, so that its existing rows are known.`,
    )
  }
}

function withChildren(
  state: ChangeState,
  name: string,
  link: Link,
  existing: Data[],
  children: ChangeState[],
  { onReplace, isCast }: Pick<AssociationChange, 'onReplace' | 'isCast'>,
): ChangeState {
  if (existing.length > 0 && link.target.primaryKey.length === 0) {
    throw new KilonovaError(
      'KN_BAD_QUERY',
      `The existing rows of "${name}" cannot be told apart: ${link.target.label} needs a primary key.`,
    )
  }
  const kept = new Set(children.map((child) => keyOf(link.target, child.data)))
  const omitted = existing.filter((row) => !kept.has(keyOf(link.target, row)))
  const loaded = new Set(existing.map((row) => keyOf(link.target, row)))
  const wasLoaded = children.map((child) => isStored(child) && loaded.has(keyOf(link.target, child.data)))
  const change = { link, children, wasLoaded, omitted, onReplace, isCast }
  const next = withChildErrors(
    { ...state, associations: new Map(state.associations).set(name, change) },
    name,
    link.many,
    children,
  )
  const ownsChildren = link.kind === 'hasMany' || link.kind === 'hasOne'
  return ownsChildren && omitted.length > 0 && !onReplace
    ? withError(next, name, "can't leave out existing items")
    : next
}

export function castAssociation(state: ChangeState, name: string, cast: CastChild, onReplace?: OnReplace): ChangeState {
  const link = linkOf(state.schema, name)
  const existing = loadedChildren(state, name)
  const given = nestedParams(state.params, name, link.many)
  if (given === undefined) return { ...state, untouched: [...state.untouched, name] }
  if (given instanceof Invalid) return withError(state, name, given.message)
  // A child's composite key may include the parent's, which the client does not get to choose.
  const inherited =
    link.kind === 'hasMany' || link.kind === 'hasOne' ? { [link.targetKey]: own(state.data, link.ownKey) } : {}
  return withChildren(
    state,
    name,
    link,
    existing,
    castChildren(link.target, existing, given, link.many, inherited, cast),
    { onReplace, isCast: true },
  )
}

export function putAssociation(
  state: ChangeState,
  name: string,
  children: (target: Schema, fromRow: (row: Data) => ChangeState) => ChangeState[],
  onReplace?: OnReplace,
): ChangeState {
  const link = linkOf(state.schema, name)
  const { target } = link
  const existing = loadedChildren(state, name)
  const byKey = new Map(existing.map((row) => [keyOf(target, row), row]))
  // An edited copy of a loaded row becomes changes to that row.
  const fromRow = (row: Data) => {
    const loaded = isStored({ schema: target, data: row }) ? byKey.get(keyOf(target, row)) : undefined
    const differing = loaded
      ? [...target.columns.keys()].filter((column) => own(row, column) !== own(loaded, column))
      : []
    return withValues(
      emptyState(target, loaded ?? row),
      differing.map((column) => [column, own(row, column)]),
    )
  }
  return withChildren(state, name, link, existing, children(target, fromRow), { onReplace, isCast: false })
}

export function embedOf(state: ChangeState, name: string) {
  const { type } = columnOf(state.schema, name)
  if (isEmbed(type)) return type
  throw new KilonovaError(
    'KN_BAD_QUERY',
    `"${name}" is not an embed. Declare it with field.embedsOne() or field.embedsMany().`,
  )
}

/** No database will look inside an embed, so its required fields are checked here. */
function withMissingFields(child: ChangeState): ChangeState {
  const values = applied(child)
  const missing = [...child.schema.columns].filter(
    ([name, spec]) => !spec.nullable && values[name] == null && !hasError(child, name),
  )
  return missing.reduce((next, [name]) => withError(next, name, BLANK), child)
}

export function putEmbed(state: ChangeState, name: string, children: (target: Schema) => ChangeState[]): ChangeState {
  const { embeds, many } = embedOf(state, name)
  const checked = children(embeds).map(withMissingFields)
  const given = { ...state, embeds: new Map(state.embeds).set(name, checked) }
  if (checked.some((child) => child.errors.length > 0)) return withChildErrors(given, name, many, checked)
  const values = checked.map(applied)
  return withValues(given, [[name, many ? values : (values[0] ?? null)]])
}

export function castEmbed(state: ChangeState, name: string, cast: CastChild): ChangeState {
  const { embeds, many } = embedOf(state, name)
  const given = nestedParams(state.params, name, many)
  if (given === undefined) return state
  if (given instanceof Invalid) return withError(state, name, given.message)
  return putEmbed(state, name, () => castChildren(embeds, toList(own(state.data, name)), given, many, {}, cast))
}
