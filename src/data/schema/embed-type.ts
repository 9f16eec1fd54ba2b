import { isPlainObject } from '../../base/json.ts'
import { arrayType } from './array-type.ts'
import { defaultValue, hide, isSecret } from './field.ts'
import { BLANK, type FieldType, Invalid, NOT_AN_OBJECT } from './field-type.ts'
import type { Schema } from './schema.ts'

export interface EmbedType extends FieldType {
  readonly embeds: Schema
  readonly many: boolean
}

export function isEmbed(type: FieldType): type is EmbedType {
  return 'embeds' in type
}

type Values = Record<string, unknown>

function objectType(schema: Schema): FieldType<Values> {
  return {
    name: 'embed',
    sql: 'jsonb',
    cast(input, timeZone) {
      if (!isPlainObject(input)) return NOT_AN_OBJECT
      const values: Values = {}
      for (const [name, spec] of schema.columns) {
        const given = input[name] === undefined ? (defaultValue(spec) ?? null) : input[name]
        const value = given !== null ? spec.type.cast(given, timeZone) : spec.nullable ? null : BLANK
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
      const stored: Values = {}
      for (const [name, { type }] of schema.columns)
        stored[name] = values[name] != null && type.toJson ? type.toJson(values[name]) : values[name]
      return stored
    },
    fromJson(stored) {
      const values: Values = {}
      for (const [name, spec] of schema.columns) {
        const value = (stored as Values)[name]
        // A field that was added to the schema later is missing from older rows.
        if (value === undefined) values[name] = defaultValue(spec) ?? null
        else values[name] = value !== null && spec.type.fromJson ? spec.type.fromJson(value) : value
        if (spec.redacted) hide(values, name)
      }
      return values
    },
  }
}

export function embedType(embeds: Schema, many: boolean): EmbedType {
  const { cast, toJson, fromJson }: FieldType = many ? arrayType(objectType(embeds)) : objectType(embeds)
  return {
    name: 'embed',
    sql: 'jsonb',
    embeds,
    many,
    hasSecrets: [...embeds.fields.values()].some(isSecret),
    cast,
    toJson,
    fromJson,
    load: fromJson,
    write: (value) => JSON.stringify(toJson?.(value)),
  }
}

/** A spread leaves redacted fields behind. Where `given` lacks one, it gets the value that the embed had `before`. */
export function withSecretsOf({ embeds, many, hasSecrets }: EmbedType, before: unknown, given: unknown): unknown {
  if (!hasSecrets) return given
  const earlier = [before].flat().filter(isPlainObject)
  const { primaryKey, columns } = embeds
  const restore = (item: unknown) => {
    if (!isPlainObject(item)) return item
    const old = many
      ? earlier.find((row) => primaryKey.length > 0 && primaryKey.every((name) => row[name] === item[name]))
      : earlier[0]
    return Object.fromEntries(
      [...columns].map(([name, { redacted }]) => [
        name,
        redacted && item[name] === undefined ? old?.[name] : item[name],
      ]),
    )
  }
  return many && Array.isArray(given) ? given.map(restore) : restore(given)
}
