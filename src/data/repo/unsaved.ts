// A write stores a changeset's changes. These refuse what else it was handed, and would leave out while reporting success.
import { KilonovaError } from '../../base/error.ts'
import { type ChangeState, type Data, own, toList } from '../changeset/state.ts'
import { loadedAssociation, wasEditedInPlace, wasPreloaded } from '../query/as-loaded.ts'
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

const editedColumn = (schema: Schema, row: Data) =>
  [...schema.columns.keys()].find((name) => wasEditedInPlace(row, name))

function editedAssociation(schema: Schema, row: Data): string | undefined {
  return [...schema.associations.keys()].find((name) => {
    const loaded = loadedAssociation(row, name)
    if (!loaded || own(row, name) === undefined) return false
    const [rows, before, { target }] = [toList(row[name]), new Set(loaded.rows), linkOf(schema, name)]
    const isEdited = (inner: Data) =>
      !before.has(inner) || editedColumn(target, inner) || editedAssociation(target, inner)
    return rows.length !== before.size || rows.some(isEdited)
  })
}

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
