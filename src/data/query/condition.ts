import { KilonovaError, kindOf } from '../../base/error.ts'
import { isPlainObject } from '../../base/json.ts'
import type { StringOf } from '../schema/infer.ts'
import { type asSql, raw, Sql, sql } from '../sql/sql.ts'
import { compare, FALSE, type Subject, TRUE } from './comparison.ts'

/** A query in the place of a value: it must select one column. */
export interface Subquery<Value> {
  readonly '~result': Record<string, Value | null>
  [asSql](): Sql
}

type Operand<Value> = Value | Sql | Subquery<Value>
type Text<Value> = Value extends StringOf<'text'> ? string : never
type Pattern<Value> = Value extends StringOf<'text'> ? string | Sql : never

/** What each operator takes, for a column of type `Value`. */
export interface Operands<Value> {
  '=': Operand<Value | null>
  '!=': Operand<Value | null>
  '<': Operand<NonNullable<Value>>
  '<=': Operand<NonNullable<Value>>
  '>': Operand<NonNullable<Value>>
  '>=': Operand<NonNullable<Value>>
  in: readonly Value[] | Sql | Subquery<Value>
  'not in': readonly Value[] | Sql | Subquery<Value>
  between: readonly [Operand<NonNullable<Value>>, Operand<NonNullable<Value>>]
  like: Pattern<Value>
  ilike: Pattern<Value>
  /** The text literally, with no wildcards; or one or several items of a list; or a part of some JSON. */
  contains: Value extends string
    ? Text<Value>
    : Value extends Date
      ? never
      : Value extends readonly (infer Item)[]
        ? Value | Item | (Item extends Record<string, unknown> ? Partial<Item> | readonly Partial<Item>[] : never)
        : Value extends object
          ? Partial<Value> | (string extends keyof Value ? object : never)
          : never
  /** The text literally, in any case. */
  icontains: Text<Value>
}

export type Operator = keyof Operands<unknown>
export type NullTest = 'is null' | 'is not null'

type Comparison<Columns> = {
  [K in keyof Columns]:
    | { [Op in Operator]: readonly [K, Op, Operands<Columns[K]>[Op]] }[Operator]
    | readonly [K, NullTest]
}[keyof Columns]

/** Fields that must all equal the values given. `null` matches NULL. */
export type Filter<Columns> = { readonly [K in keyof Columns]?: Columns[K] }

export class Logic<Columns = unknown> {
  declare readonly '~columns': (columns: Columns) => void
  readonly operator: 'and' | 'or' | 'not'
  readonly conditions: readonly unknown[]

  constructor(operator: 'and' | 'or' | 'not', conditions: readonly unknown[]) {
    this.operator = operator
    this.conditions = conditions
  }
}

export type Condition<Columns> = Filter<Columns> | Logic<Columns> | Sql

/** Inside `and`, `or` and `not`, a comparison is written `[field, operator, value]`. */
type Part<Columns> = NoInfer<Condition<Columns> | Comparison<Columns>>

export const and = <Columns>(...conditions: Part<Columns>[]): Logic<Columns> => new Logic('and', conditions)
export const or = <Columns>(...conditions: Part<Columns>[]): Logic<Columns> => new Logic('or', conditions)
export const not = <Columns>(condition: Part<Columns>): Logic<Columns> => new Logic('not', [condition])

export function combine(operator: 'and' | 'or', tests: readonly Sql[]): Sql {
  if (tests.length > 1) return sql`(${sql.join(tests, raw(` ${operator} `))})`
  return tests[0] ?? (operator === 'and' ? TRUE : FALSE)
}

export function toTest(condition: unknown, resolve: (reference: unknown) => Subject): Sql {
  if (condition instanceof Sql) return sql`(${condition})`
  if (condition instanceof Logic) {
    const tests = condition.conditions.map((part) =>
      Array.isArray(part) ? compare(resolve(part[0]), part[1], part[2]) : toTest(part, resolve),
    )
    return condition.operator === 'not' ? sql`not (${combine('and', tests)})` : combine(condition.operator, tests)
  }
  if (!isPlainObject(condition)) {
    throw new KilonovaError(
      'KN_BAD_QUERY',
      `A condition is { field: value }, and(), or(), not() or sql\`…\`, but got ${kindOf(condition)}.`,
    )
  }
  // Not Object.keys, which would drop a redacted field from the filter and so match more rows.
  return combine(
    'and',
    Object.getOwnPropertyNames(condition).map((name) => compare(resolve(name), '=', condition[name])),
  )
}
