import type { AssociationName, Flat, MarkedRow, Row, StringOf, TargetOf, Unmarked } from '../schema/infer.ts'
import type { Schema } from '../schema/schema.ts'
import type { Sql } from '../sql/sql.ts'
import type { Aggregate } from './expression.ts'
import type { Term } from './term.ts'

/** A schema, which stands for all its rows, or a query. */
export type Source = Schema | { readonly '~schema': Schema; readonly '~columns': unknown; readonly '~result': unknown }
export type SchemaOf<T> = T extends Schema ? T : T extends { '~schema': infer S extends Schema } ? S : never
export type ColumnsOf<T> = T extends Schema ? Row<T> : T extends { '~columns': infer Columns } ? Columns : never
export type ResultOf<T> = T extends Schema ? Row<T> : T extends { '~result': infer Result } ? Result : never
/** Lets code that is generic in its schema filter by a part of a row. The key keeps a subquery's empty row from taking anything. */
export type RowFilter<S extends Schema> = Partial<Row<S>> & { '~row'?: never }
export type Joined<T> = T extends Schema ? MarkedRow<T> : ResultOf<T>

export type Name<Columns> = keyof Columns & string

/** What a sum takes. A subquery's strings and fragments may be numbers, for all the compiler knows; an enum's are not. */
type Summable<Value> = unknown extends Value
  ? unknown
  : number | bigint | null | (string extends Value ? StringOf<'decimal' | 'interval'> : never)

type NumericName<Columns> = {
  [K in keyof Columns]: Columns[K] extends Summable<Columns[K]> ? K : never
}[Name<Columns>] &
  string

/** A field's name, an aggregate, an expression or a fragment. */
export type Reference<Columns> =
  | Name<Columns>
  | Aggregate<'count' | 'min' | 'max', Name<Columns>>
  | Aggregate<'sum' | 'avg', NumericName<Columns>>
  | Sql
  | Term

export type ValueAt<Columns, Ref> = Ref extends keyof Columns
  ? Columns[Ref]
  : Ref extends Aggregate<'count'>
    ? number
    : Ref extends Aggregate<infer Fn, infer Of extends Name<Columns>>
      ? (Fn extends 'avg' ? (Columns[Of] extends number | null ? number : string) : Columns[Of]) | null
      : Ref extends Sql<infer Value>
        ? Value
        : Ref extends Term<infer Value>
          ? Value
          : never

export type Selected<Columns, Picks> = { -readonly [K in keyof Picks]: Unmarked<ValueAt<Columns, Picks[K]>> } & {}

export type Prefixed<Alias extends string, Row, Missing> = Flat<{
  [K in keyof Row & string as `${Alias}.${K}`]: Row[K] | Missing
}>

/** The names that a query's rows have, other than those of preloads. */
export type SelectedName<S extends Schema, Result> = Exclude<keyof Result & string, AssociationName<S>>

/** Refuses, among the names of `Picks`, those that are `Taken`. */
export type Untaken<Picks, Taken> = { readonly [K in keyof Picks & Taken]: 'a name that the rows do not have yet' }

/** The paths that could be meant: `Path` itself if each of its steps is an association. */
export type AssociationPath<S extends Schema, Path> = Path extends `${infer First}.${infer Rest}`
  ? First extends AssociationName<S>
    ? `${First}.${AssociationPath<TargetOf<S, First>, Rest>}`
    : AssociationName<S>
  : AssociationName<S>

/** The fields of each schema along a path. */
export type AlongPath<
  S extends Schema,
  Path extends string,
  Missing,
  Above extends string = '',
> = Path extends `${infer First}.${infer Rest}`
  ? AlongPath<S, First, Missing, Above> & AlongPath<TargetOf<S, First>, Rest, Missing, `${Above}${First}.`>
  : Prefixed<`${Above}${Path}`, MarkedRow<TargetOf<S, Path>>, Missing>

type Loose<Value> = Value extends string ? string : NonNullable<Value>
type Clashes<A, B> = {
  [K in keyof A & keyof B]: Loose<A[K]> extends Loose<B[K]> ? never : Loose<B[K]> extends Loose<A[K]> ? never : K
}[keyof A & keyof B]
type Odd<A, B> = Exclude<keyof A, keyof B> | Exclude<keyof B, keyof A> | Clashes<A, B>

/** Refuses a query whose rows have other names or types than `Result`. */
export type Matching<Result, T> = [Odd<Result, ResultOf<T>>] extends [never]
  ? unknown
  : { 'must select the same names and types, but differs in': Odd<Result, ResultOf<T>> }

/** A row of either query. */
export type Merged<Result, T> = { [K in keyof Result]: Result[K] | ResultOf<T>[K & keyof ResultOf<T>] } & {}

/** Rows keep their associations if both queries are on one schema. */
export type CommonSchema<S extends Schema, T> = [S, SchemaOf<T>] extends [SchemaOf<T>, S]
  ? S
  : Schema<Record<never, never>>

export interface JoinOptions<Alias extends string, Columns, Callback = never> {
  /** The name that the joined fields go by: `alias.field`. */
  as: Alias
  /** Pairs of fields that must be equal, a fragment, or a callback that gives a test. */
  on: NoInfer<{ readonly [K in Name<Columns>]?: Name<Columns> }> | NoInfer<Callback> | Sql
}
