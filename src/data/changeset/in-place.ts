// Tells what was edited on a row itself since it was read.
import { KilonovaError } from '../../base/error.ts'
import { type LoadedAssociation, loadedAssociation, wasEditedInPlace } from '../query/as-loaded.ts'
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

/** The rows that an earlier `putAssoc` found added to, or taken from, what a preload gave. */
const toggled = new WeakMap<LoadedAssociation, ReadonlySet<Data>>()

/** If the earlier edit was saved, undoing it is a change. Compared with the preload, it would look like none. */
export function refuseEditedBack(loaded: LoadedAssociation, name: string, rows: readonly Data[]): void {
  const [before, now] = [new Set(loaded.rows), new Set(rows)]
  const differing = new Set([...before, ...now].filter((row) => before.has(row) !== now.has(row)))
  if ([...(toggled.get(loaded) ?? [])].some((row) => !differing.has(row))) {
    throw new KilonovaError(
      'KN_BAD_QUERY',
      `An edit of "${name}" was put once and then undone in place. Go on from the result of that save, or read the row again.`,
    )
  }
  if (differing.size > 0) toggled.set(loaded, differing)
}
