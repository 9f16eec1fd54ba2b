import { KilonovaError } from '../../base/error.ts'
import { asFields, bracketedKeys, wasNumbered, withBothSpellings, withoutBlanks } from '../../base/form-fields.ts'
import { merged } from '../../base/merged.ts'
import { refusePromise } from '../../base/unawaited.ts'
import { forgetLoaded, wasEditedInPlace, wasRead } from '../query/as-loaded.ts'
import { isEmbed, withSecretsOf } from '../schema/embed-type.ts'
import { defaultValue, hide } from '../schema/field.ts'
import { type FieldType, Invalid, NOT_AN_OBJECT } from '../schema/field-type.ts'
import { fieldOf, type Schema } from '../schema/schema.ts'
import { asRead } from '../sql/as-read.ts'
import { withInherited } from './inherited.ts'
import { BASE, type ChangeState, type Data, isStored, own, withError } from './state.ts'

/** Undoes what forms do to values. */
function fromForm(type: FieldType, input: unknown): unknown {
  if (input === '') return type.item ? [] : null
  if (typeof input === 'string') {
    // A form sends one choice of many as a lone value.
    if (type.item) return [input]
    return type.name === 'text' || type.name === 'string' || input.trim() !== '' ? input : null
  }
  if (!Array.isArray(input)) return input
  // A hidden field ahead of checkboxes says "false" or "none" for when they are all unchecked.
  if (type.name === 'boolean' && input.length === 2 && typeof input[1] === 'string') return input[1]
  if (!type.item) return input
  const items = withoutBlanks(input)
  if (wasNumbered(input)) return items
  return items[0] === '' && type.item.name !== 'text' && type.item.name !== 'string' ? items.slice(1) : items
}

/** Gives each permitted field that was sent with brackets, such as `tags[]`, its plain name too. */
function withPlainNames(schema: Schema, params: Data, permitted: readonly string[]): Data {
  const sent = [...(bracketedKeys(params) ?? [])].filter(([name]) => permitted.includes(name))
  if (sent.length === 0) return params
  return withBothSpellings(params, new Map(sent), 'meant', (name) =>
    fieldOf(schema, name).type.item ? 'positions' : 'unknown',
  )
}

function isUnchanged(type: FieldType, before: unknown, after: unknown): boolean {
  if (before === after) return true
  if (typeof before !== 'object' || typeof after !== 'object' || before === null || after === null) return false
  const text = type.write(after)
  // The data's value may have been edited in place since it was read.
  return [...new Set([before, asRead(before)])].every((value) => {
    const stored = type.cast(value, 'UTC')
    return !(stored instanceof Invalid) && type.write(stored) === text
  })
}

/** The very same object may have been changed in place, which can be told only of what remembers how it was read. */
const mayHideEdit = (data: Data, value: unknown) =>
  Object(value) === value && !(wasRead(data) && (value instanceof Date || asRead(value) !== value))

/**
 * Checks each value against its field's type. Only those that differ from the data become changes. The others are noted
 * for the save, where the data may turn out to be out of date.
 */
export function withValues(
  state: ChangeState,
  values: Iterable<readonly [string, unknown]>,
  source?: 'trusted',
): ChangeState {
  const { schema, data } = state
  const changes = new Map(state.changes)
  const errors = [...state.errors]
  let restated: Map<string, unknown> | undefined
  for (const [name, input] of values) {
    const { type, primaryKey } = fieldOf(schema, name)
    if (input === undefined) continue
    const before = own(data, name)
    const whole = isEmbed(type) ? withSecretsOf(type, before, input) : input
    const value = input === null ? null : type.cast(whole, state.timeZone, before)
    const isEdited = wasEditedInPlace(data, name)
    if (isEdited) forgetLoaded(data, name)
    const mayDiffer = isEdited || (input === before && mayHideEdit(data, input))
    // What is stored may be sent back as it is, even if it could not be stored anew.
    if (value instanceof Invalid && !mayDiffer && Object.is(input, before) && wasRead(data)) changes.delete(name)
    else if (value instanceof Invalid) errors.push([name, value])
    else if (mayDiffer || !isUnchanged(type, before, value)) changes.set(name, value)
    else {
      changes.delete(name)
      if (primaryKey || !schema.columns.has(name) || !(wasRead(data) || (source && isStored(state)))) continue
      restated ??= new Map(state.restated)
      restated.set(name, value)
    }
  }
  return { ...state, changes, errors, restated: restated ?? state.restated }
}

export function withParams(
  state: ChangeState,
  params: unknown,
  permitted: readonly string[],
  timeZone: string,
): ChangeState {
  if (!Array.isArray(permitted))
    throw new KilonovaError('KN_BAD_QUERY', 'cast() needs the list of fields that the client may set.')
  const isObject = typeof params === 'object' && !Array.isArray(params)
  refusePromise(params, 'cast()')
  const fields = withInherited(state.schema, (isObject && params ? asFields(params) : {}) as Data)
  const given = withPlainNames(state.schema, fields, permitted)
  const values = permitted.map((name) => {
    const { type } = fieldOf(state.schema, name)
    if (isEmbed(type))
      throw new KilonovaError(
        'KN_BAD_QUERY',
        `"${name}" is an embed with fields of its own. Use .castEmbed('${name}', …).`,
      )
    return [name, fromForm(type, own(given, name))] as const
  })
  const cast = withValues({ ...state, params: given, permitted, timeZone }, values)
  return isObject || params === undefined ? cast : withError(cast, BASE, NOT_AN_OBJECT)
}

/** Whether a field that cannot be null was sent blank. Its type has no value for that. */
export function isBlanked({ schema, changes }: ChangeState, name: string): boolean {
  return changes.get(name) === null && !fieldOf(schema, name).nullable
}

/** The data with its defaults and changes. A field that was blanked, and cannot be null, is absent. */
export function applied(state: ChangeState): Record<string, unknown> {
  const { schema, data, changes, associations } = state
  const row: Record<string, unknown> = merged(data, {})
  for (const [name, spec] of schema.fields) {
    let value = changes.has(name) ? changes.get(name) : own(data, name)
    if (value === undefined) value = defaultValue(spec) ?? (spec.nullable ? null : undefined)
    if (value === undefined || isBlanked(state, name)) delete row[name]
    else {
      row[name] = value
      if (spec.redacted) hide(row, name)
    }
  }
  for (const [name, { link, children }] of associations)
    row[name] = link.many ? children.map(applied) : children[0] ? applied(children[0]) : null
  return row
}
