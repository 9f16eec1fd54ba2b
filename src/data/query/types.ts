import type { Sql } from '../sql/sql.ts'
import type { Aggregate } from './expression.ts'

export type Name<Columns> = keyof Columns & string

/** A field's name, an aggregate or a fragment. */
export type Reference<Columns> = Name<Columns> | Aggregate<Aggregate['name'], Name<Columns>> | Sql

export type ValueAt<Columns, Ref> = Ref extends keyof Columns
  ? Columns[Ref]
  : Ref extends Aggregate<'count'>
    ? number
    : Ref extends Aggregate<infer Fn, infer Of extends Name<Columns>>
      ? (Fn extends 'avg' ? (Columns[Of] extends number | null ? number : string) : Columns[Of]) | null
      : Ref extends Sql<infer Value>
        ? Value
        : never

export type Selected<Columns, Picks> = { -readonly [K in keyof Picks]: ValueAt<Columns, Picks[K]> } & {}

export type Prefixed<Alias extends string, Row, Missing> = {
  [K in keyof Row & string as `${Alias}.${K}`]: Row[K] | Missing
}

export interface JoinOptions<Alias extends string, Columns> {
  /** The name that the joined fields go by: `alias.field`. */
  as: Alias
  /** Pairs of fields that must be equal, or a fragment. */
  on: NoInfer<{ readonly [K in Name<Columns>]?: Name<Columns> }> | Sql
}
