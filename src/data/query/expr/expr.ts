// The methods that build one expression from another. Each checks its types, and leaves the SQL to a file beside this.
import { checkOptions, wholeNumber } from '../../../base/options.ts'
import { booleanType } from '../../schema/text-types.ts'
import { raw, type Sql, sql } from '../../sql/sql.ts'
import { compare } from '../comparison.ts'
import { asTest, combine, type NullTest, type Operands, type Operator, type Test } from '../condition.ts'
import { Aggregate, type AggregateName, aggregated, type Subject } from '../expression.ts'
import { jsonAt } from '../json.ts'
import { AggregateCall } from '../outer.ts'
import { toOrdering } from '../plan.ts'
import { badQuery, COMPUTED, computed, steering, Term } from '../term.ts'
import { arithmetic, rounded, summable } from './numbers.ts'
import { partOf, secondsBetween, startOf, type TimeUnit, type ZoneOptions } from './time.ts'
import type {
  At,
  Casts,
  Computed,
  Decimal,
  Given,
  NullIn,
  Numeric,
  Summable,
  Temporal,
  Textual,
  ValueIn,
} from './types.ts'
import { castTo, concatenated, inCase, oneOutOf, testIn } from './values.ts'
import { type FramedWindow, over, Sorted, type Window, windowed } from './window.ts'

type Sum<Value, Other> = Expr<Computed<Value | ValueIn<Other>> | NullIn<Term<Value> | Other>>
type Either<Value, Other> = Expr<NonNullable<Value> | (NullIn<Term<Value>> & NullIn<Other>)>

/** A value that the database works out for each row. It is immutable, and keeps the type of the field that it came from. */
export class Expr<Value = unknown> extends Term<Value> {
  /** A comparison, with the operators of `where`. */
  is(test: NullTest): Expr<boolean>
  is<Op extends Operator, Other extends Operands<Value>[Op]>(
    operator: Op,
    value: Other,
  ): Expr<boolean | NullIn<Term<Value> | (Op extends 'between' ? Other[number & keyof Other] : Other)>>
  is(operator: string, value?: unknown): unknown {
    const others = [value].flat().flatMap((other) => (other instanceof Term ? [other.subject] : []))
    const test = sql`(${compare(this.subject, operator, value)})`
    return new Expr(computed(test, booleanType, [this.subject, ...others].map(steering)))
  }

  and<Other extends Test>(this: Test, other: Other): Expr<boolean | NullIn<Term<Value> | Other>> {
    return logic('and', this, other)
  }

  or<Other extends Test>(this: Test, other: Other): Expr<boolean | NullIn<Term<Value> | Other>> {
    return logic('or', this, other)
  }

  not(this: Test): Expr<Value> {
    return new Expr(computed(sql`(not ${asTest(this.subject).sql})`, booleanType, [this.subject]))
  }

  plus<Other extends Given<Numeric>>(this: Term<Numeric | null>, other: Other): Sum<Value, Other> {
    return new Expr(arithmetic('plus', this.subject, other))
  }

  minus<Other extends Given<Numeric>>(this: Term<Numeric | null>, other: Other): Sum<Value, Other> {
    return new Expr(arithmetic('minus', this.subject, other))
  }

  times<Other extends Given<Numeric>>(this: Term<Numeric | null>, other: Other): Sum<Value, Other> {
    return new Expr(arithmetic('times', this.subject, other))
  }

  /** Keeps the fraction, also of whole numbers. Dividing by zero gives `null`. */
  dividedBy<Other extends Given<Numeric>>(
    this: Term<Numeric | null>,
    other: Other,
  ): Expr<Computed<Value | ValueIn<Other>, Decimal> | null> {
    return new Expr(arithmetic('dividedBy', this.subject, other))
  }

  round(this: Term<Numeric | null>, places = 0): Expr<Value> {
    return new Expr(rounded(this.subject, places))
  }

  /** This value, or `fallback` where it is null. */
  coalesce<Other extends Given<NonNullable<Value>>>(fallback: Other): Either<Value, Other> {
    return new Expr(oneOutOf('coalesce', [this, fallback]))
  }

  /** The larger of the two. A null is passed over. */
  greatest<Other extends Given<NonNullable<Value>>>(other: Other): Either<Value, Other> {
    return new Expr(oneOutOf('greatest', [this, other]))
  }

  /** The smaller of the two. A null is passed over. */
  least<Other extends Given<NonNullable<Value>>>(other: Other): Either<Value, Other> {
    return new Expr(oneOutOf('least', [this, other]))
  }

  /** Converts the value as PostgreSQL does. JSON that spells no such value gives `null`. */
  cast<To extends keyof Casts>(
    type: To,
  ): Expr<Casts[To] | (Value extends string | number | bigint | boolean | Date ? never : null)> {
    return new Expr(castTo(this.subject, type))
  }

  /** It is null if any part is. */
  concat<Others extends Given<Textual>[]>(
    this: Term<Textual | null>,
    ...others: Others
  ): Expr<Textual | NullIn<Term<Value> | Others[number]>> {
    return new Expr(concatenated(this.subject, others))
  }

  lower(this: Term<Textual | null>): Expr<Textual | NullIn<Term<Value>>> {
    return new Expr(inCase('lower', this.subject))
  }

  upper(this: Term<Textual | null>): Expr<Textual | NullIn<Term<Value>>> {
    return new Expr(inCase('upper', this.subject))
  }

  /** The start of the month, or other unit, that it falls in: `date_trunc`. A week starts on Monday. */
  startOf(this: Term<Temporal | null>, unit: TimeUnit, options: ZoneOptions = {}): Expr<Value> {
    return new Expr(startOf(this.subject, unit, options))
  }

  /** The number of its month, or other unit: `extract`. A weekday runs from 1, Monday, to 7. */
  part(
    this: Term<Temporal | null>,
    unit: TimeUnit | 'weekday',
    options: ZoneOptions = {},
  ): Expr<number | NullIn<Term<Value>>> {
    return new Expr(partOf(this.subject, unit, options))
  }

  secondsSince<Other extends Given<NonNullable<Value>>>(
    this: Term<Temporal | null>,
    earlier: Other,
  ): Expr<number | NullIn<Term<Value> | Other>> {
    return new Expr(secondsBetween(this.subject, earlier))
  }

  /** A part of `jsonb` or of an embed, by keys and positions in lists. It is null where there is none. */
  at<const Path extends readonly (string | number)[]>(
    this: [At<Value, Path>] extends [never] ? 'JSON or an embed that has this path' : Term,
    ...path: Path
  ): Expr<At<Value, Path> | null> {
    // The type of `this` is only there to refuse a wrong path.
    return new Expr(jsonAt((this as Term).subject, path))
  }

  /** The number of values that are not null. */
  count(options: { distinct?: boolean } = {}): AggregateExpr<number> {
    checkOptions('count()', options, ['distinct'])
    return new AggregateExpr({ name: 'count', of: this.subject, distinct: options.distinct })
  }

  sum(this: Term<Summable | null>): AggregateExpr<Computed<Value> | null> {
    return new AggregateExpr({ name: 'sum', of: summable(this.subject, 'sum()') })
  }

  avg(this: Term<Summable | null>): AggregateExpr<Computed<Value, Decimal> | null> {
    return new AggregateExpr({ name: 'avg', of: summable(this.subject, 'avg()') })
  }

  min(): AggregateExpr<Value | null> {
    return new AggregateExpr({ name: 'min', of: this.subject })
  }

  max(): AggregateExpr<Value | null> {
    return new AggregateExpr({ name: 'max', of: this.subject })
  }

  /** The value in the row before, or `offset` rows before. */
  lag(window: Window & { offset?: number }): Expr<Value | null> {
    return shifted('lag', this.subject, window)
  }

  /** The value in the row after, or `offset` rows after. */
  lead(window: Window & { offset?: number }): Expr<Value | null> {
    return shifted('lead', this.subject, window)
  }

  /** For the `orderBy` of a window. */
  asc(options?: { nulls: 'first' | 'last' }): Sorted {
    return new Sorted(toOrdering(this.subject, 'asc', options))
  }

  /** For the `orderBy` of a window. */
  desc(options?: { nulls: 'first' | 'last' }): Sorted {
    return new Sorted(toOrdering(this.subject, 'desc', options))
  }
}

function logic<Value>(operator: 'and' | 'or', ...tests: Test[]): Expr<Value> {
  const parts = tests.map((test) => testIn(test, `${operator}()`))
  const texts = parts.map((part) => part.sql)
  return new Expr(computed(combine(operator, texts), booleanType, parts))
}

function shifted<Value>(name: 'lag' | 'lead', of: Subject, window: Window & { offset?: number }): Expr<Value> {
  const clause = over(`${name}()`, window, ['offset'])
  const offset = raw(String(wholeNumber('offset', window.offset ?? 1, 0)))
  return new Expr(windowed(sql`${raw(name)}(${of.sql}, ${offset})${clause.sql}`, of.type, [of, ...clause.parts]))
}

interface Call {
  readonly name: AggregateName
  readonly of?: Subject
  readonly distinct?: boolean | undefined
  readonly filter?: Subject
}

function called({ name, of, distinct, filter }: Call, window: Sql = raw('')): Subject {
  const clauses = filter ? sql` filter (where ${filter.sql})${window}` : window
  return { name: COMPUTED, ...aggregated(new Aggregate(name, of?.name, distinct), of, clauses) }
}

/** One value for a group of rows. */
export class AggregateExpr<Value = unknown> extends Expr<Value> {
  readonly #call: Call

  /** @internal */
  constructor(call: Call) {
    const subject = called(call)
    super({ ...subject, sql: new AggregateCall(subject.sql) })
    this.#call = call
  }

  /** Looks only at the rows that pass. Repeated calls must all hold. */
  filter(test: Test | Sql): AggregateExpr<Value> {
    const [earlier, filter] = [this.#call.filter, testIn(test, 'filter()')]
    const both = earlier ? logic('and', new Expr(earlier), new Expr(filter)).subject : filter
    return new AggregateExpr({ ...this.#call, filter: both })
  }

  /** Makes it a window function: each row stays, with the value for its window. */
  over(window: FramedWindow = {}): Expr<Value> {
    const { of, filter, distinct } = this.#call
    if (distinct) throw badQuery('PostgreSQL cannot count distinct values over a window. Use a subquery.')
    const clause = over('over()', window, ['rows', 'range'])
    const { sql: text, type, redacted } = called(this.#call, clause.sql)
    const parts = [...[of, filter].flatMap((part) => (part ? [steering(part)] : [])), ...clause.parts]
    return new Expr({ ...windowed(text, type, parts), redacted })
  }
}
