// Paths into JSON. A row may hold anything there, so a value of another type counts as NULL and is never an error.
import { hasSteadyDefault } from '../schema/embed-gaps.ts'
import { embedType, isEmbed } from '../schema/embed-type.ts'
import { defaultValue, type FieldSpec, isSecret } from '../schema/field.ts'
import { type FieldType, Invalid } from '../schema/field-type.ts'
import { decimalType, floatType } from '../schema/number-types.ts'
import { lookUp } from '../schema/schema.ts'
import { jsonbType, textType } from '../schema/text-types.ts'
import { datetimeType } from '../schema/time-types.ts'
import { writeJson } from '../sql/exact-json.ts'
import { literal, Parameter, raw, type Sql, sql } from '../sql/sql.ts'
import { withOperators } from './conversions.ts'
import type { Subject } from './expression.ts'
import { kindOfType } from './kinds.ts'
import { badQuery, computed, wrongType } from './term.ts'

/** A part of some JSON. It takes on the type of whatever it is compared or combined with. */
const partType: FieldType & { readonly isPart: true } = { ...jsonbType, isPart: true }

export const isJsonPart = ({ type }: Subject): boolean => type !== undefined && 'isPart' in type

const DAY = `(?!0000)(${[
  '\\d{4}-(0[1-9]|1[0-2])-(0[1-9]|1\\d|2[0-8])',
  '\\d{4}-(0[13-9]|1[0-2])-(29|30)',
  '\\d{4}-(0[13578]|1[02])-31',
  '(\\d\\d(0[48]|[2468][048]|[13579][26])|([02468][048]|[13579][26])00)-02-29',
].join('|')})`
const TIME = '([01]\\d|2[0-3]):[0-5]\\d(:[0-5]\\d(\\.\\d{1,9})?)?(Z|[+-](0\\d|1[0-5])(:?[0-5]\\d)?)?'

/** For each type that JSON holds as text, or more loosely: the spellings that are sure to convert, and the conversion. */
const SPELLINGS: Readonly<Record<string, readonly [pattern: string, cast: string]>> = {
  id: ['-?\\d{1,15}(\\.0{1,20})?', 'numeric::bigint'],
  integer: ['-?\\d{1,15}(\\.0{1,20})?', 'numeric::bigint'],
  bigint: ['-?\\d{1,255}', 'numeric'],
  decimal: ['-?\\d{1,255}(\\.\\d{1,255})?', 'numeric'],
  uuid: ['[a-fA-F0-9]{8}(-[a-fA-F0-9]{4}){3}-[a-fA-F0-9]{12}', 'uuid'],
  date: [DAY, 'date'],
  datetime: [`${DAY}([T ]${TIME})?|-?infinity`, 'timestamptz'],
}

const onlyIf = (json: Sql, kind: string, value: Sql) =>
  sql`(case when jsonb_typeof(${json}) = ${raw(literal(kind))} then ${value} end)`

function converted(json: Sql, type: FieldType): Sql | undefined {
  const text = sql`(${json} #>> '{}')`
  if (kindOfType(type) === 'text') return onlyIf(json, 'string', text)
  if (type.name === 'float') return onlyIf(json, 'number', sql`${text}::numeric`)
  if (type.name === 'boolean') return onlyIf(json, 'boolean', sql`${text}::boolean`)
  const [pattern, cast] = SPELLINGS[type.name] ?? []
  if (!pattern) return undefined
  // To PostgreSQL, \d is also the digits of other scripts.
  const test = literal(`^(${pattern.replaceAll('\\d', '[0-9]')})$`)
  return sql`(case when ${text} ~ ${raw(test)} then ${text}::${raw(cast as string)} end)`
}

/** JSON as a single value of this type. It stays JSON if the type is a list or an object. */
export function jsonAs(json: Subject, type: FieldType): Subject {
  const value = converted(json.sql, type)
  return value ? { ...json, sql: value, type, nullable: true } : json
}

/** A part of JSON beside a value of this type. Beside a whole number it is still any number, and no string of digits. */
export function jsonBeside(subject: Subject, type: FieldType | undefined): Subject {
  if (!type || !isJsonPart(subject)) return subject
  const kind = kindOfType(type)
  return jsonAs(
    subject,
    kind === 'number' ? floatType : kind === 'text' ? textType : kind === 'datetime' ? datetimeType : type,
  )
}

/** Any JSON as text. A string loses its quotation marks. */
export const jsonText = (json: Subject): Subject => ({ ...json, sql: sql`(${json.sql} #>> '{}')`, type: textType })

/** A number, or a string that spells one. */
export const jsonNumber = (json: Subject): Subject => jsonAs(json, decimalType)

type Key = string | number

const isList = (type: FieldType) => (isEmbed(type) ? type.many : type.item !== undefined)

function follow(json: Sql, keys: readonly Key[]): Sql {
  // No JSON that PostgreSQL stores has such a key.
  if (keys.some((key) => textType.cast(String(key), 'UTC') instanceof Invalid)) return raw('null::jsonb')
  return keys.length === 0 ? json : sql`(${json} #> ${keys.map(String)}::text[])`
}

/** An older row that lacks the field is read with its default, so it is found by that too. */
function member(json: Sql, key: string, spec: FieldSpec): Sql {
  const value = hasSteadyDefault(spec) ? defaultValue(spec) : undefined
  if (value == null) return follow(json, [key])
  const stored = new Parameter(writeJson(spec.type.toJson?.(value) ?? value), isSecret(spec))
  return onlyIf(json, 'object', sql`coalesce(${follow(json, [key])}, ${stored}::jsonb)`)
}

/** An embed's path is checked against its schema, and ends in the type of the field. */
export function jsonAt(whole: Subject, path: readonly Key[]): Subject {
  if (whole.type && whole.type.sql !== 'jsonb') throw wrongType('at()', 'jsonb or an embed', whole)
  if (path.length === 0 || !path.every((key) => typeof key === 'string' || Number.isSafeInteger(key)))
    throw badQuery('at() takes one or more keys, each a string or a whole number.')
  let { sql: json, type = partType, redacted } = withOperators(whole)
  let depth = 0
  for (; depth < path.length && type.name !== 'jsonb'; depth++) {
    const key = path[depth] as Key
    if (isList(type) && typeof key === 'number') {
      json = follow(json, [key])
      type = isEmbed(type) ? embedType(type.embeds, false) : (type.item as FieldType)
    } else if (!isList(type) && isEmbed(type)) {
      const spec = lookUp(type.embeds.columns, String(key), 'field', `the embed "${whole.name}"`)
      json = member(json, String(key), spec)
      type = spec.type
      redacted ||= spec.redacted
    } else {
      throw badQuery(
        `Key ${depth + 1} of the path into "${whole.name}" meets ${isList(type) ? 'a list, which takes a number' : `a ${type.name}, which has no parts`}.`,
      )
    }
  }
  json = follow(json, path.slice(depth))
  const part = { ...computed(sql`nullif(${json}, 'null')`, partType, [whole]), redacted }
  if (type.name === 'jsonb') return part
  if (isEmbed(type)) return { ...part, sql: onlyIf(json, type.many ? 'array' : 'object', json), type }
  const value = converted(json, type)
  if (value) return { ...part, sql: value, type }
  const list = { ...partType, load: type.fromJson, hasSecrets: type.item?.hasSecrets }
  return { ...part, sql: onlyIf(json, type.item ? 'array' : 'string', json), type: list }
}
