import { checkOptions } from '../../base/options.ts'
import type { SchemaThunk } from './field.ts'

export type AssociationKind = 'belongsTo' | 'hasOne' | 'hasMany' | 'manyToMany'

/** A link to another schema's rows. It is absent from a row, and from its type, until it is preloaded. */
export interface Association<
  Kind extends AssociationKind = AssociationKind,
  Target = SchemaThunk,
  Key extends string = string,
> {
  readonly kind: Kind
  readonly target: Target
  /** The foreign key: in this schema for `belongsTo`, in the join schema for `manyToMany`, else in the target. */
  readonly key: Key
  /** @internal */
  readonly through?: { readonly schema: SchemaThunk; readonly targetKey: string }
}

/** `belongsTo(() => User, 'user_id')`, where `user_id` is a field of this schema. */
export function belongsTo<Target extends SchemaThunk, Key extends string>(
  target: Target,
  key: Key,
): Association<'belongsTo', Target, Key> {
  return { kind: 'belongsTo', target, key }
}

/** `hasOne(() => Profile, 'user_id')`, where `user_id` is a field of Profile. */
export function hasOne<Target extends SchemaThunk>(target: Target, key: string): Association<'hasOne', Target> {
  return { kind: 'hasOne', target, key }
}

/** `hasMany(() => Comment, 'post_id')`, where `post_id` is a field of Comment. */
export function hasMany<Target extends SchemaThunk>(target: Target, key: string): Association<'hasMany', Target> {
  return { kind: 'hasMany', target, key }
}

/** `manyToMany(() => Tag, { through: () => PostTag, from: 'post_id', to: 'tag_id' })`, both fields of PostTag. */
export function manyToMany<Target extends SchemaThunk>(
  target: Target,
  options: { through: SchemaThunk; from: string; to: string },
): Association<'manyToMany', Target> {
  checkOptions('manyToMany()', options, ['through', 'from', 'to'])
  const { through, from, to } = options
  return { kind: 'manyToMany', target, key: from, through: { schema: through, targetKey: to } }
}
