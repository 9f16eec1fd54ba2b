import { KilonovaError, kindOf } from '../../base/error.ts'
import { isPlainObject } from '../../base/json.ts'
import type { StringOf } from '../schema/infer.ts'
import type { Range } from '../schema/range-type.ts'
import { booleanType } from '../schema/text-types.ts'
import { type asSql, raw, Sql, sql } from '../sql/sql.ts'
import { compare } from './comparison.ts'
import type { Subject } from './expression.ts'
import { isJsonPart, jsonAs } from './json.ts'
import { FALSE, TRUE } from './operators.ts'
import { Term, wrongType } from './term.ts'

/** A query in the place of a value: it must select one column. */
export interface Subquery<Value> {
  readonly '~result': Record<string, Value | null>
  [asSql](): Sql
}

type Operand<Value> = Value | Sql | Subquery<Value> | Term<Value | null>
type Text<Value> = Value extends StringOf<'text'> ? string : never
type Pattern<Value> = Value extends StringOf<'text'> ? string | Sql | Term<string | null> : never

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
  /** The text literally, with no wildcards; or one or several items of a list; or a part of some JSON, or of a range. */
  contains: Value extends string
    ? Text<Value>
    : Value extends Date
      ? never
      : Value extends Range<infer Point>
        ? Value | Point | Term<Value | Point | null>
        : Value extends readonly (infer Item)[]
          ? Value | Item | (Item extends Record<string, unknown> ? Partial<Item> | readonly Partial<Item>[] : never)
          : Value extends object
            ? Partial<Value> | (string extends keyof Value ? object : never)
            : never
  /** A range with a point in common, or a list with an item in common. */
  overlaps: Value extends Range<unknown> | readonly unknown[] ? Operand<Value> : never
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
export type Filter<Columns> = { readonly [K in keyof Columns]?: Columns[K] | Term<Columns[K] | null> }

export class Logic<Columns = unknown> {
  declare readonly '~columns': (columns: Columns) => void
  readonly operator: 'and' | 'or' | 'not'
  readonly conditions: readonly unknown[]

  constructor(operator: 'and' | 'or' | 'not', conditions: readonly unknown[]) {
    this.operator = operator
    this.conditions = conditions
  }
}

/** An expression that is true, false or unknown. */
export type Test = Term<boolean | null>

export type Condition<Columns> = Filter<Columns> | Logic<Columns> | Sql | Test

/** Inside `and`, `or` and `not`, a comparison is written `[field, operator, value]`. */
type Part<Columns> = NoInfer<Condition<Columns> | Comparison<Columns>>

export const and = <Columns>(...conditions: Part<Columns>[]): Logic<Columns> => new Logic('and', conditions)
export const or = <Columns>(...conditions: Part<Columns>[]): Logic<Columns> => new Logic('or', conditions)
export const not = <Columns>(condition: Part<Columns>): Logic<Columns> => new Logic('not', [condition])

export function combine(operator: 'and' | 'or', tests: readonly Sql[]): Sql {
  if (tests.length > 1) return sql`(${sql.join(tests, raw(` ${operator} `))})`
  return tests[0] ?? (operator === 'and' ? TRUE : FALSE)
}

export function asTest(subject: Subject): Subject {
  const test = isJsonPart(subject) ? jsonAs(subject, booleanType) : subject
  if (test.type && test.type.name !== 'boolean') throw wrongType('A condition', 'true or false', test)
  return test
}

export function toTest(condition: unknown, resolve: (reference: unknown) => Subject): Sql {
  if (condition instanceof Sql) return sql`(${condition})`
  if (condition instanceof Logic) {
    const tests = condition.conditions.map((part) =>
      Array.isArray(part) ? compare(resolve(part[0]), part[1], part[2]) : toTest(part, resolve),
    )
    return condition.operator === 'not' ? sql`not (${combine('and', tests)})` : combine(condition.operator, tests)
  }
  if (condition instanceof Term) return asTest(resolve(condition)).sql
  if (!isPlainObject(condition)) {
    throw new KilonovaError(
      'KN_BAD_QUERY',
      `A condition is { field: value }, and(), or(), not(), an expression or sql\`…\`, but got ${kindOf(condition)}.`,
    )
  }
  // Not Object.keys, which would drop a redacted field from the filter and so match more rows.
  return combine(
    'and',
    Object.getOwnPropertyNames(condition).map((name) => compare(resolve(name), '=', condition[name])),
  )
}
