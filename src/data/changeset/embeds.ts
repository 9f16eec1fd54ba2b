import { KilonovaError } from '../../base/error.ts'
import { earlierItems, refuseLostSecrets } from '../schema/embed-items.ts'
import { type EmbedType, isEmbed, misspeltIn } from '../schema/embed-type.ts'
import { BLANK, Invalid } from '../schema/field-type.ts'
import { columnOf, type Schema } from '../schema/schema.ts'
import { withUndeclaredOf } from '../schema/undeclared.ts'
import { applied, withValues } from './casting.ts'
import { type CastChild, castChildren, withChildErrors } from './children.ts'
import { keyOf } from './identity.ts'
import { nestedParams } from './nested-params.ts'
import { BASE, type ChangeState, type Data, hasError, own, toList, withError } from './state.ts'

export function embedOf(state: ChangeState, name: string): EmbedType {
  const column = columnOf(state.schema, name)
  const type = column.type.plain ?? column.type
  if (isEmbed(type)) return type
  throw new KilonovaError(
    'KN_BAD_QUERY',
    `"${name}" is not an embed. Declare it with field.embedsOne() or field.embedsMany().`,
  )
}

/** No database will look inside an embed, so its required fields are checked here. */
function withMissingFields(child: ChangeState): ChangeState {
  const values = applied(child)
  const misspelt = misspeltIn(child.schema, { ...child.data, ...Object.fromEntries(child.changes) })
  const missing = [...child.schema.columns].filter(
    ([name, spec]) => !spec.nullable && values[name] == null && !hasError(child, name),
  )
  if (misspelt && missing.length === 0 && !hasError(child, BASE)) return withError(child, BASE, misspelt)
  return missing.reduce((next, [name]) => withError(next, name, BLANK), child)
}

export function putEmbed(
  state: ChangeState,
  name: string,
  children: (target: Schema) => ChangeState[],
  origin: 'cast' | 'put' = 'put',
): ChangeState {
  const { embeds, many } = embedOf(state, name)
  const checked = withTwinsRefused(children(embeds)).map(withMissingFields)
  if (!many && checked.length > 1)
    throw new KilonovaError('KN_BAD_QUERY', `"${name}" holds one value, and was given ${checked.length}.`)
  const given = { ...state, embeds: new Map(state.embeds).set(name, { children: checked, origin }) }
  if (checked.some((child) => child.errors.length > 0)) return withChildErrors(given, name, many, checked)
  const values = checked.map((child) => withUndeclaredOf(applied(child), child.data))
  return withValues(given, [[name, many ? values : (values[0] ?? null)]])
}

const TAKEN = new Invalid('unique', 'has already been taken')

function withTwinsRefused(children: readonly ChangeState[]): ChangeState[] {
  const seen = new Set<string>()
  return children.map((child) => {
    const key = keyOf(child.schema, applied(child))
    const isTwin = key !== undefined && seen.size === seen.add(key).size
    const isKnown = child.errors.some(([, fault]) => fault === TAKEN)
    return isTwin && !isKnown ? withError(child, child.schema.primaryKey[0] ?? '', TAKEN) : child
  })
}

/** An item without a key was cast as a new one. If it says just what a stored one does, it is that one. */
function withStoredData(schema: Schema, existing: readonly Data[], children: ChangeState[]): ChangeState[] {
  const given = children.map(({ data, changes }) => ({ ...data, ...Object.fromEntries(changes) }))
  const matches = earlierItems(schema, existing, given)
  if (children.every(({ errors }) => errors.length === 0)) refuseLostSecrets(schema, existing, given, matches)
  return children.map((child, index) => ({ ...child, data: matches[index] ?? child.data }))
}

export function castEmbed(state: ChangeState, name: string, cast: CastChild): ChangeState {
  const { embeds, many } = embedOf(state, name)
  const given = nestedParams(state.params, name, many)
  if (given === undefined) return state
  if (given instanceof Invalid) return withError(state, name, given)
  const existing = toList(own(state.data, name))
  const children = castChildren(embeds, given, { existing, many }, cast)
  const isKeyless = many && embeds.primaryKey.length === 0
  return putEmbed(state, name, () => (isKeyless ? withStoredData(embeds, existing, children) : children), 'cast')
}

/** For an update. An embed is written whole, so what a client left out must be known from the row. */
export function refuseBlindEmbeds({ data, embeds }: ChangeState): void {
  const isPartial = (child: ChangeState) =>
    child.permitted.length > 0 &&
    [...child.schema.columns.keys()].some((name) => !child.changes.has(name) && own(child.data, name) === undefined)
  for (const [name, { children }] of embeds) {
    if (own(data, name) !== undefined || !children.some(isPartial)) continue
    throw new KilonovaError(
      'KN_BAD_QUERY',
      `Read "${name}" with the row before casting a part of it, so that the rest is kept.`,
    )
  }
}
