// `expr`: the expressions that do not start from a field.
import { raw, type Sql, sql } from '../../sql/sql.ts'
import type { Test } from '../condition.ts'
import { tallyType } from '../expression.ts'
import { planOf, Query } from '../query.ts'
import { countOf, existenceOf, scalarOf } from '../subquery.ts'
import type { Term } from '../term.ts'
import type { Source } from '../types.ts'
import { AggregateExpr, Expr } from './expr.ts'
import { Search, type SearchOptions } from './search.ts'
import type { Given, Literal, OneField, ValueIn, Widened } from './types.ts'
import { chosen, testIn, toSubject } from './values.ts'
import { over, type Window, windowed } from './window.ts'

/** The one value that a query selects, or null if it has no row. Several rows are an error. */
function value<Result>(query: { readonly '~result': Result } & OneField<Result>): Expr<Result[keyof Result] | null>
/** A fragment, as an expression. */
function value<Value>(fragment: Sql<Value>): Expr<Value>
/** A constant, sent as a parameter. */
function value<Value extends Literal>(constant: Value): Expr<Widened<Value>>
function value(given: unknown): Expr {
  return new Expr(given instanceof Query ? scalarOf(planOf(given)) : toSubject(given))
}

/** The number of rows in the group. */
function count(): AggregateExpr<number>
/** The number of rows of a query, or of an association: `expr.count(post.comments)`. */
function count(source: Source): Expr<number>
function count(...sources: Source[]): Expr<number> {
  return sources.length === 0 ? new AggregateExpr({ name: 'count' }) : new Expr(countOf(planOf(sources[0])))
}

function numbered(call: string, action: string, window: Window): Expr<number> {
  const clause = over(action, window)
  return new Expr(windowed(sql`${raw(call)}()${clause.sql}`, tallyType, clause.parts))
}

type Choice<Value> = Value extends string ? string : Widened<Value>

/** Builds the expressions that do not start from a field. */
export const expr = {
  value,
  count,
  /** Whether a query, or an association, has a row. */
  exists: (source: Source): Expr<boolean> => new Expr(existenceOf(planOf(source))),
  /** SQL's `case`. A test that is null gives `otherwise`. */
  when: <A extends Literal | Term, B extends Literal | Term>(
    test: Test | Sql,
    then: A,
    otherwise: B & ([NonNullable<ValueIn<A>>] extends [never] ? unknown : Given<Choice<ValueIn<A>> | null>),
  ): Expr<Widened<ValueIn<A | B>>> => new Expr(chosen(testIn(test, 'expr.when()'), then, otherwise)),
  /** 1, 2, 3… in the window's order. */
  rowNumber: (window: Window = {}): Expr<number> => numbered('row_number', 'expr.rowNumber()', window),
  /** Ties share a rank, and leave a gap: 1, 1, 3. */
  rank: (window: Window): Expr<number> => numbered('rank', 'expr.rank()', window),
  /** Ties share a rank, and leave no gap: 1, 1, 2. */
  denseRank: (window: Window): Expr<number> => numbered('dense_rank', 'expr.denseRank()', window),
  /** Full-text search in text fields, or in one `tsvector`. `text` may be whatever a user typed. */
  search: (
    fields: Term<string | null> | readonly Term<string | null>[],
    text: string,
    options: SearchOptions,
  ): Search => new Search(fields, text, options),
}
