// Tells what was edited on a row itself since it was read.
import { loadedAssociation, wasEditedInPlace } from '../query/as-loaded.ts'
import { linkOf } from '../schema/link.ts'
import type { Schema } from '../schema/schema.ts'
import { type Data, own, toList } from './state.ts'

export const editedColumn = (schema: Schema, row: Data): string | undefined =>
  [...schema.columns.keys()].find((name) => wasEditedInPlace(row, name))

/** Whether a property holds just the rows that were preloaded into it, with nothing edited or added at any depth. */
export function isAsPreloaded(schema: Schema, row: Data, name: string): boolean {
  const loaded = loadedAssociation(row, name)
  if (!loaded) return false
  const [rows, before, { target }] = [toList(row[name]), new Set(loaded.rows), linkOf(schema, name)]
  const isUntouched = (inner: Data) =>
    before.delete(inner) &&
    !editedColumn(target, inner) &&
    [...target.associations.keys()].every((key) => own(inner, key) === undefined || isAsPreloaded(target, inner, key))
  return rows.every(isUntouched) && before.size === 0
}
