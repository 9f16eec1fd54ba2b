import type { Flat, StringOf, Unmarked } from '../schema/infer.ts'
import type { Sql } from '../sql/sql.ts'
import type { Aggregate } from './expression.ts'

export type Name<Columns> = keyof Columns & string

/** What a sum takes. A subquery's strings and fragments may be numbers, for all the compiler knows; an enum's are not. */
type Summable<Value> = unknown extends Value
  ? unknown
  : number | bigint | null | (string extends Value ? StringOf<'decimal'> : never)

type NumericName<Columns> = {
  [K in keyof Columns]: Columns[K] extends Summable<Columns[K]> ? K : never
}[Name<Columns>] &
  string

/** A field's name, an aggregate or a fragment. */
export type Reference<Columns> =
  | Name<Columns>
  | Aggregate<'count' | 'min' | 'max', Name<Columns>>
  | Aggregate<'sum' | 'avg', NumericName<Columns>>
  | Sql

export type ValueAt<Columns, Ref> = Ref extends keyof Columns
  ? Columns[Ref]
  : Ref extends Aggregate<'count'>
    ? number
    : Ref extends Aggregate<infer Fn, infer Of extends Name<Columns>>
      ? (Fn extends 'avg' ? (Columns[Of] extends number | null ? number : string) : Columns[Of]) | null
      : Ref extends Sql<infer Value>
        ? Value
        : never

export type Selected<Columns, Picks> = { -readonly [K in keyof Picks]: Unmarked<ValueAt<Columns, Picks[K]>> } & {}

export type Prefixed<Alias extends string, Row, Missing> = Flat<{
  [K in keyof Row & string as `${Alias}.${K}`]: Row[K] | Missing
}>

export interface JoinOptions<Alias extends string, Columns> {
  /** The name that the joined fields go by: `alias.field`. */
  as: Alias
  /** Pairs of fields that must be equal, or a fragment. */
  on: NoInfer<{ readonly [K in Name<Columns>]?: Name<Columns> }> | Sql
}
