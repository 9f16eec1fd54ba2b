// What the methods of an expression take and give, for the compiler.
import type { Marked, StringOf } from '../../schema/infer.ts'
import type { Sql } from '../../sql/sql.ts'
import type { Subquery } from '../condition.ts'
import type { Term } from '../term.ts'

// Through `Marked`, so that a declaration spells these out, and needs no export to name them.
export type Decimal = Marked<string, 'decimal'>
export type Numeric = number | bigint | Decimal
export type Summable = Numeric | StringOf<'interval'>
export type Textual = Marked<string, 'text'>
export type Temporal = Date | StringOf<'date'>
export type Literal = string | number | bigint | boolean | Date | Uint8Array | null

/** A value, or an expression that may have it. */
export type Given<Value> = Value | Term<Value | null>

// The outer test keeps this name off the result, which a declaration would then have to import.
export type ValueIn<T> = [T] extends [unknown] ? (T extends Term<infer Value> ? Value : T) : never

/** `null`, if one of these values or expressions may be. */
export type NullIn<T> =
  T extends Term<infer Value>
    ? null extends Value
      ? null
      : never
    : T extends null | Sql | Subquery<unknown>
      ? null
      : never

/** A string stays as it was written, to tell the rows of a union apart. */
export type Widened<T> = [T] extends [unknown]
  ? T extends number
    ? number
    : T extends bigint
      ? bigint
      : T extends boolean
        ? boolean
        : T
  : never

/** What arithmetic on these gives. `Big` is for a bigint. */
export type Computed<Values, Big = bigint> = [Extract<Values, string>] extends [never]
  ? [Extract<Values, bigint>] extends [never]
    ? number
    : Big
  : Decimal

export interface Casts {
  text: Textual
  integer: number
  bigint: bigint
  float: number
  decimal: Decimal
  boolean: boolean
  date: Marked<string, 'date'>
  datetime: Date
}

type Member<Value, Key> = unknown extends Value
  ? unknown
  : Value extends readonly (infer Item)[]
    ? Key extends number
      ? Item
      : never
    : Value extends Date | Uint8Array
      ? never
      : Value extends object
        ? Value[Key & keyof Value]
        : never

/** What lies at a path, or `never` if the type has no such path. */
export type At<Value, Path> = Path extends readonly [infer Key, ...infer Rest]
  ? At<Member<Value, Key>, Rest>
  : Path extends readonly []
    ? Exclude<Value, undefined>
    : unknown

type IsSeveral<T, All = T> = T extends unknown ? ([All] extends [T] ? never : true) : never

export type OneField<Result> = [IsSeveral<keyof Result>] extends [never] ? unknown : 'a query that selects one field'
