import { isPlainObject } from '../../base/json.ts'
import { copyRow } from '../query/as-loaded.ts'
import type { Schema } from '../schema/schema.ts'
import type { Data } from './state.ts'

function hasGetter(given: object | null, name: string): boolean {
  if (given === null || given === Object.prototype) return false
  const found = Object.getOwnPropertyDescriptor(given, name)
  return found ? found.get !== undefined : hasGetter(Object.getPrototypeOf(given), name)
}

/** Only own properties are read, so an instance of a class gives a copy that has the values of its getters too. */
export function withInherited(schema: Schema, given: Data): Data {
  if (isPlainObject(given as unknown)) return given
  const fields = [...schema.fields.keys()]
  const names = [...fields, ...fields.map((name) => `${name}_confirmation`), ...schema.associations.keys()].filter(
    (name) => !Object.hasOwn(given, name) && hasGetter(given, name),
  )
  return names.length === 0 ? given : Object.assign(copyRow(given), ...names.map((name) => ({ [name]: given[name] })))
}
