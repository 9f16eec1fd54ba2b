// A write stores a changeset's changes. These refuse what else it was handed, and would leave out while reporting success.
import { KilonovaError } from '../../base/error.ts'
import { editedColumn, isAsPreloaded } from '../changeset/in-place.ts'
import { type ChangeState, type Data, own, toList } from '../changeset/state.ts'
import { loadedAssociation, wasPreloaded } from '../query/as-loaded.ts'
import { linkOf } from '../schema/link.ts'
import type { Schema } from '../schema/schema.ts'

const notSaved = (schema: Schema, name: string) =>
  new KilonovaError(
    'KN_BAD_QUERY',
    `The rows under "${name}" would not be saved with this row of ${schema.label}. Give them to putAssoc('${name}', …) on a changeset.`,
  )

/** A copy of a stored row may still hold what was preloaded into it, and a parent that its foreign key names. */
export function refuseInnerRows(schema: Schema, row: Data, saved?: ChangeState): void {
  for (const name of schema.associations.keys()) {
    const rows = toList(own(row, name))
    if (rows.length === 0 || saved?.associations.has(name) || rows.every(wasPreloaded)) continue
    const { kind, ownKey, targetKey } = linkOf(schema, name)
    const key = saved?.changes.get(ownKey) ?? own(row, ownKey)
    if (kind !== 'belongsTo' || key == null || String(key) !== String(rows[0]?.[targetKey]))
      throw notSaved(schema, name)
  }
}

const editedAssociation = (schema: Schema, row: Data) =>
  [...schema.associations.keys()].find(
    (name) => loadedAssociation(row, name) && own(row, name) !== undefined && !isAsPreloaded(schema, row, name),
  )

/** Other ORMs save a row that was edited in place. Here an update without changes would store nothing. */
export function refuseEditsInPlace({ schema, data, permitted, changes, associations, untouched }: ChangeState): void {
  if (permitted.length + changes.size + untouched.length > 0) return
  const column = editedColumn(schema, data)
  if (column !== undefined) {
    throw new KilonovaError(
      'KN_BAD_QUERY',
      `"${column}" was edited on the row of ${schema.label} itself, and is not among the changes. Pass change(schema, row, { ${column} }).`,
    )
  }
  const association = associations.size === 0 ? editedAssociation(schema, data) : undefined
  if (association !== undefined) throw notSaved(schema, association)
}
