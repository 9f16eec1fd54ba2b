import type { Association } from './association.ts'
import type { StringKind } from './field.ts'
import type { Schema } from './schema.ts'

export type Flat<T> = { [K in keyof T]: T[K] } & {}

type Members<S extends Schema> = S['~shape']
type ValueOf<F> = F extends { '~value': infer Value } ? Value : never
type TraitsOf<F> = F extends { '~traits': infer Traits } ? Traits : never

type NamesWith<S extends Schema, Trait> = {
  [K in keyof Members<S>]: Trait extends TraitsOf<Members<S>[K]> ? K : never
}[keyof Members<S>] &
  string

export type FieldName<S extends Schema> = {
  [K in keyof Members<S>]: Members<S>[K]['kind'] extends 'field' ? K : never
}[keyof Members<S>] &
  string
export type ColumnName<S extends Schema> = Exclude<FieldName<S>, NamesWith<S, 'virtual'>>
export type EmbedName<S extends Schema> = NamesWith<S, 'embed'>
export type AssociationName<S extends Schema> = Exclude<keyof Members<S> & string, FieldName<S>>
export type ListName<S extends Schema> = {
  [K in keyof Members<S>]: Members<S>[K]['kind'] extends 'hasMany' | 'manyToMany' ? K : never
}[keyof Members<S>] &
  string

/** Every field's value, virtual ones included. */
export type Values<S extends Schema> = { [K in FieldName<S>]: ValueOf<Members<S>[K]> }

/** A stored row: `Row<typeof Post>`. */
export type Row<S extends Schema> = { [K in ColumnName<S>]: ValueOf<Members<S>[K]> } & {}

export type Marked<Value, Kind> = [Kind] extends [never]
  ? Value
  : Value extends string
    ? string & { '~kind'?: Kind }
    : Value

/** A row as a query sees it: each string is marked with its kind of column. A plain string fits any mark. */
export type MarkedRow<S extends Schema> = Flat<{
  [K in ColumnName<S>]: Marked<ValueOf<Members<S>[K]>, Extract<TraitsOf<Members<S>[K]>, StringKind>>
}>

export type Unmarked<Value> = Value extends string ? ('~kind' extends keyof Value ? string : Value) : Value

export type UnmarkedRow<Columns> = { [K in keyof Columns]: Unmarked<Columns[K]> }

/** A string with this mark, or with none. */
export type StringOf<Kind extends StringKind> = string & { '~kind'?: Kind }

/** What a new row needs: fields that are nullable or have a default may be left out. */
export type Insert<S extends Schema> = Flat<
  Omit<Row<S>, NamesWith<S, 'optional'>> & Partial<Omit<Row<S>, NamesWith<S, 'generated'>>>
>

type IsUnion<T, Whole = T> = T extends unknown ? ([Whole] extends [T] ? false : true) : never
type KeyName<S extends Schema> = NamesWith<S, 'key'> & keyof Row<S>

/** The primary key's value, or an object for a composite key. Text is accepted, since keys come from URLs. */
export type Key<S extends Schema> =
  true extends IsUnion<KeyName<S>> ? { [K in KeyName<S>]: Row<S>[K] | string } : Row<S>[KeyName<S>] | string

export type TargetOf<S extends Schema, Name> = Members<S>[Name & string] extends {
  target: () => infer Target extends Schema
}
  ? Target
  : never

/** `Item` as the association holds it: a list, one, or perhaps none. `Missing` is `null` if a query may leave it out. */
export type Held<S extends Schema, Name, Item, Missing = never> =
  Members<S>[Name & string] extends Association<'belongsTo', unknown, infer Key>
    ? Item | Missing | Extract<ValueOf<Members<S>[Key]>, null>
    : Members<S>[Name & string]['kind'] extends 'hasOne'
      ? Item | null
      : Item[]
