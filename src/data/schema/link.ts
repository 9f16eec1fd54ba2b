import { KilonovaError } from '../../base/error.ts'
import type { AssociationKind } from './association.ts'
import type { SchemaThunk } from './field.ts'
import { columnOf, lookUp, Schema } from './schema.ts'

/** An association with its names resolved: rows match where `ownKey` equals `targetKey`, directly or `through` a table. */
export interface Link {
  readonly kind: AssociationKind
  readonly many: boolean
  readonly target: Schema
  readonly ownKey: string
  readonly targetKey: string
  readonly through?: { readonly schema: Schema; readonly from: string; readonly to: string }
}

export function resolveThunk(thunk: SchemaThunk, place: string): Schema {
  const target: unknown = typeof thunk === 'function' ? thunk() : undefined
  if (target instanceof Schema) return target
  throw new KilonovaError('KN_BAD_SCHEMA', `${place} must name its schema with a function, such as () => User.`)
}

/** The field of `target` that `holder`'s foreign key refers to. */
export function referredField(holder: Schema, foreignKey: string, target: Schema): string {
  const [key, second] = target.primaryKey
  const name = columnOf(holder, foreignKey).reference?.field ?? (second === undefined ? key : undefined)
  if (name !== undefined && columnOf(target, name)) return name
  throw new KilonovaError(
    'KN_BAD_SCHEMA',
    `${holder.table}.${foreignKey} refers to ${target.label}, which has no single primary key. Name one field: .references(…, { field }).`,
  )
}

function resolveLink(schema: Schema, name: string): Link {
  const { kind, key, through, target: thunk } = lookUp(schema.associations, name, 'association', schema.label)
  const place = `${schema.table}.${name}`
  const target = resolveThunk(thunk, place)
  if (kind === 'belongsTo')
    return { kind, many: false, target, ownKey: key, targetKey: referredField(schema, key, target) }
  if (!through)
    return { kind, many: kind === 'hasMany', target, ownKey: referredField(target, key, schema), targetKey: key }
  const join = resolveThunk(through.schema, place)
  return {
    kind,
    many: true,
    target,
    ownKey: referredField(join, key, schema),
    targetKey: referredField(join, through.targetKey, target),
    through: { schema: join, from: key, to: through.targetKey },
  }
}

const links = new WeakMap<Schema, Map<string, Link>>()

/** The same object each time. */
export function linkOf(schema: Schema, name: string): Link {
  const known = links.get(schema)?.get(name)
  if (known) return known
  const link = resolveLink(schema, name)
  links.set(schema, (links.get(schema) ?? new Map()).set(name, link))
  return link
}
