import { isPlainObject } from '../../base/json.ts'
import { digitsOf, writeJson } from '../sql/exact-json.ts'
import { arrayType } from './array-type.ts'
import { hasSteadyDefault, withMissingKeys } from './embed-gaps.ts'
import { earlierItems, firstTwin, haveSameKey, refuseLostSecrets } from './embed-items.ts'
import { defaultValue, hide, isSecret } from './field.ts'
import { BLANK, type FieldType, Invalid, misshapen, NOT_AN_OBJECT } from './field-type.ts'
import type { Schema } from './schema.ts'
import { rememberUndeclared, undeclaredIn, withUndeclaredOf } from './undeclared.ts'

export interface EmbedType extends FieldType {
  readonly embeds: Schema
  readonly many: boolean
}

export function isEmbed(type: FieldType): type is EmbedType {
  return 'embeds' in type
}

type Values = Record<string, unknown>

const JSON_KINDS = new Map([
  ...['id', 'integer', 'float'].map((name) => [name, 'number'] as const),
  ...['text', 'string', 'enum', 'uuid', 'date'].map((name) => [name, 'string'] as const),
  ['boolean', 'boolean'],
])

/** No migration looks inside an embed, so older rows may hold what a field was before its type changed. */
function asDeclared(type: FieldType, stored: unknown, name: string): unknown {
  if (stored === null) return null
  const { item } = type
  if (item && !Array.isArray(stored)) throw misshapen(stored, `the list "${name}"`)
  if (item) return (stored as unknown[]).map((each) => asDeclared(item, each, name))
  const kind = JSON_KINDS.get(type.name)
  if (kind === undefined || typeof stored === kind) return stored
  const value = typeof stored === 'object' ? undefined : (type.comparable ?? type).cast(String(stored), 'UTC')
  if (value === undefined || value instanceof Invalid) throw misshapen(stored, `the ${type.name} "${name}"`)
  return value
}

/** A key that is no field, where a field is missing too. Beside all of them it is only an extra, and is left out. */
export function misspeltIn({ fields, columns }: Schema, given: Readonly<Values>): Invalid | undefined {
  const field = Object.keys(given).find((name) => !fields.has(name) && given[name] !== undefined)
  if (field === undefined || [...columns].every(([name, { redacted }]) => redacted || given[name] !== undefined))
    return undefined
  return new Invalid('field', `has no field ${field}`, { field, cause: 'unknown' })
}

function objectType(schema: Schema): FieldType<Values> {
  return {
    name: 'embed',
    sql: 'jsonb',
    cast(input, timeZone, before) {
      if (!isPlainObject(input)) return NOT_AN_OBJECT
      const misspelt = misspeltIn(schema, input)
      if (misspelt) return misspelt
      const earlier = haveSameKey(schema, before, input) ? before : undefined
      const values = withUndeclaredOf<Values>({}, input, earlier)
      for (const [name, spec] of schema.columns) {
        const given = input[name] === undefined ? (defaultValue(spec) ?? null) : input[name]
        const value = given !== null ? spec.type.cast(given, timeZone, earlier?.[name]) : spec.nullable ? null : BLANK
        if (value instanceof Invalid)
          return new Invalid('field', `has a field ${name} that ${value.message}`, {
            ...value.values,
            field: name,
            cause: value.code,
          })
        values[name] = value
        if (spec.redacted) hide(values, name)
      }
      return values
    },
    write: String,
    toJson(values) {
      const stored = undeclaredIn(values)
      for (const [name, { type }] of schema.columns)
        stored[name] = values[name] != null && type.toJson ? type.toJson(values[name]) : values[name]
      return stored
    },
    fromJson(stored) {
      if (!isPlainObject(stored)) throw misshapen(stored, 'an object')
      const values: Values = {}
      for (const [name, spec] of schema.columns) {
        const value = (spec.type.name === 'decimal' && digitsOf(stored, name)) || stored[name]
        // A field that was added to the schema later is missing from older rows.
        if (value !== undefined) {
          const held = asDeclared(spec.type, value, name)
          values[name] = held !== null && spec.type.fromJson ? spec.type.fromJson(held) : held
        } else if (hasSteadyDefault(spec)) values[name] = defaultValue(spec) ?? null
        else if (spec.nullable) values[name] = null
        else continue
        if (spec.redacted) hide(values, name)
      }
      rememberUndeclared(values, stored, schema.columns)
      return values
    },
  }
}

export function embedType(embeds: Schema, many: boolean): EmbedType {
  const whole: FieldType = many ? arrayType(objectType(embeds)) : objectType(embeds)
  const { cast, toJson } = whole
  const fromJson = (stored: unknown) => whole.fromJson?.(withMissingKeys(embeds, stored))
  function castList(input: unknown, timeZone: string, before?: unknown): unknown {
    const items = cast(input, timeZone, earlierItems(embeds, before, input))
    const index = Array.isArray(items) ? firstTwin(embeds, items) : -1
    return index === -1 ? items : new Invalid('item', 'has two items with the same key', { index, cause: 'unique' })
  }
  return {
    name: 'embed',
    sql: 'jsonb',
    embeds,
    many,
    hasSecrets: [...embeds.fields.values()].some(isSecret),
    cast: many ? castList : cast,
    toJson,
    fromJson,
    load: fromJson,
    write: (value) => writeJson(toJson?.(value)),
  }
}

/** A spread leaves redacted fields behind. Where `given` lacks one, it gets the value that the embed had `before`. */
export function withSecretsOf({ embeds, many, hasSecrets }: EmbedType, before: unknown, given: unknown): unknown {
  if (!hasSecrets) return given
  function restore(item: unknown, old: unknown): unknown {
    if (!isPlainObject(item)) return item
    const entries = [...embeds.columns].map(([name, { redacted }]) => [
      name,
      redacted && item[name] === undefined && isPlainObject(old) ? old[name] : item[name],
    ])
    return withUndeclaredOf({ ...item, ...Object.fromEntries(entries) }, item)
  }
  if (!many) return restore(given, before)
  const items = Array.isArray(given) ? given : [given]
  const restored = earlierItems(embeds, before, items)
  refuseLostSecrets(embeds, before, items, restored)
  const whole = items.map((item, index) => restore(item, restored[index]))
  return Array.isArray(given) ? whole : whole[0]
}

/** Some of an embed's fields, spelt as a save would store them. What no save could store stays as it is. */
export function storedPart(type: FieldType | undefined, part: unknown): unknown {
  if (!type || part == null) return part
  if (!isEmbed(type)) {
    const value = type.cast(part, 'UTC')
    return value instanceof Invalid ? part : type.toJson ? type.toJson(value) : value
  }
  if (Array.isArray(part)) return part.map((item) => storedPart(type, item))
  if (!isPlainObject(part)) return part
  return Object.fromEntries(
    Object.entries(part).map(([name, value]) => [name, storedPart(type.embeds.columns.get(name)?.type, value)]),
  )
}
