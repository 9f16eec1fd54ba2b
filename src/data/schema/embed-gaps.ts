// A field that was added to an embed is missing from older rows. What stands in for it must be the same at each read.
import { createHash } from 'node:crypto'
import { isDeepStrictEqual } from 'node:util'
import { isPlainObject } from '../../base/json.ts'
import { writeJson } from '../sql/exact-json.ts'
import { defaultValue, type FieldSpec } from './field.ts'
import { columnOf, type Schema } from './schema.ts'

const steady = new WeakMap<FieldSpec, boolean>()

/** A function that gives a random value, or the time, has none to offer until the embed is saved. */
export function hasSteadyDefault(spec: FieldSpec): boolean {
  if (typeof spec.default !== 'function') return true
  if (!steady.has(spec)) {
    const isTime = spec.type.name === 'datetime' || spec.type.name === 'date'
    steady.set(spec, !isTime && isDeepStrictEqual(defaultValue(spec), defaultValue(spec)))
  }
  return steady.get(spec) === true
}

/** Gives each stored item that lacks its generated key a UUID made from its place and contents, by which a form can name it. */
export function withMissingKeys(schema: Schema, stored: unknown): unknown {
  const [name, other] = schema.primaryKey
  if (name === undefined || other !== undefined) return stored
  const spec = columnOf(schema, name)
  if (spec.type.name !== 'uuid' && spec.type.name !== 'text' && spec.type.name !== 'string') return stored
  for (const [place, item] of (Array.isArray(stored) ? stored : [stored]).entries()) {
    if (!isPlainObject(item) || item[name] !== undefined || hasSteadyDefault(spec)) continue
    const hex = createHash('sha256')
      .update(`${place} ${writeJson(item)}`)
      .digest('hex')
    item[name] = hex.replace(/^(.{8})(.{4})(.{3})(.{3})(.{12}).*/, '$1-$2-8$3-8$4-$5')
  }
  return stored
}
