// A second castAssoc or castEmbed of one name reads the same items, and adds what it takes to what the first took.
import { copyRow } from '../query/as-loaded.ts'
import { castAssociation, LEFT_OUT, type Options } from './associations.ts'
import { type CastChild, withChildErrors } from './children.ts'
import { castEmbed, putEmbed } from './embeds.ts'
import { type ChangeState, type FieldError, isUnder, withoutErrorsOf } from './state.ts'

/** Without repeats: of all the errors, or of those under `name`. */
function distinct(errors: readonly FieldError[], name?: string): FieldError[] {
  const seen = new Set<string>()
  return errors.filter(
    ([path, { code, message }]) =>
      (name !== undefined && !isUnder(name, path)) || seen.size < seen.add(`${path} ${code} ${message}`).size,
  )
}

/** A field is not missing if the other cast has taken it. */
const stillAtFault = ({ errors, changes }: ChangeState, other: ChangeState) =>
  errors.filter(([path, { code }]) => code !== 'required' || changes.has(path) || other.changes.get(path) == null)

const pairwise = (first: readonly ChangeState[], second: readonly ChangeState[]) =>
  second.map((child, index) => combined(first[index], child))

function combined(first: ChangeState | undefined, second: ChangeState): ChangeState {
  if (first?.schema !== second.schema) return second
  let state: ChangeState = {
    ...second,
    data: first.data === second.data ? second.data : Object.assign(copyRow(first.data), second.data),
    permitted: [...first.permitted, ...second.permitted],
    changes: new Map([...first.changes, ...second.changes]),
    restated: new Map([...first.restated, ...second.restated]),
    errors: distinct([...stillAtFault(first, second), ...stillAtFault(second, first)]),
    constraints: [...first.constraints, ...second.constraints],
    associations: new Map([...first.associations, ...second.associations]),
    untouched: [...new Set([...first.untouched, ...second.untouched])],
    embeds: new Map([...first.embeds, ...second.embeds]),
    lock: second.lock ?? first.lock,
  }
  for (const [name, later] of second.associations) {
    const earlier = first.associations.get(name)
    if (earlier?.origin !== 'cast' || later.origin !== 'cast') continue
    const onReplace = later.onReplace ?? earlier.onReplace
    const change = { ...later, onReplace, children: pairwise(earlier.children, later.children) }
    const rest = withoutErrorsOf(
      state,
      name,
      [...earlier.children, ...later.children],
      ...(onReplace ? [LEFT_OUT] : []),
    )
    const associations = new Map(state.associations).set(name, change)
    state = withChildErrors({ ...rest, associations }, name, later.link.many, change.children)
  }
  for (const [name, later] of second.embeds) {
    const earlier = first.embeds.get(name)
    if (earlier?.origin !== 'cast' || later.origin !== 'cast') continue
    const rest = withoutErrorsOf(state, name, [...earlier.children, ...later.children])
    state = putEmbed(rest, name, () => pairwise(earlier.children, later.children), 'cast')
  }
  return state
}

/** Items are cast in their order. */
function after(earlier: readonly ChangeState[], cast: CastChild): CastChild {
  let index = 0
  return (data, params) => combined(earlier[index++], cast(data, params))
}

export function recastAssociation(state: ChangeState, name: string, cast: CastChild, options: Options): ChangeState {
  const earlier = state.associations.get(name)
  if (earlier?.origin !== 'cast') return castAssociation(state, name, cast, options)
  const associations = new Map([...state.associations].filter(([other]) => other !== name))
  const next = castAssociation(
    { ...withoutErrorsOf(state, name, earlier.children, LEFT_OUT), associations },
    name,
    after(earlier.children, cast),
    { ...options, onReplace: options.onReplace ?? earlier.onReplace },
  )
  return { ...next, errors: distinct(next.errors, name) }
}

export function recastEmbed(state: ChangeState, name: string, cast: CastChild): ChangeState {
  const earlier = state.embeds.get(name)
  if (earlier?.origin !== 'cast') return castEmbed(state, name, cast)
  const next = castEmbed(withoutErrorsOf(state, name, earlier.children), name, after(earlier.children, cast))
  return { ...next, errors: distinct(next.errors, name) }
}
