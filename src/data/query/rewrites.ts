// Changes to a SELECT that can only be made once it is whole.
import { Sql, sql } from '../sql/sql.ts'
import { freshName } from './outer.ts'

/** Computes each of these subqueries once, in a WITH clause. */
export function withCtes(select: Sql, subqueries: readonly Sql[]): Sql {
  const uses = (one: Sql) => subqueries.filter((other) => Sql.holds(one, other)).length
  const names = new Map<Sql, Sql>()
  const named = (fragment: Sql) =>
    Sql.replace(fragment, (part) => (names.has(part) ? sql`(table ${names.get(part)})` : undefined))
  const clauses: Sql[] = []
  // Each may only read those before it.
  for (const subquery of subqueries.toSorted((a, b) => uses(a) - uses(b))) {
    const name = freshName('cte', sql.join([select, ...clauses]))
    clauses.push(sql`${name} as materialized ${named(subquery)}`)
    names.set(subquery, name)
  }
  return sql`with ${sql.join(clauses)} ${named(select)}`
}

/** An expression that a callback built, and that the query is grouped, ordered or made distinct by. */
export class Repeatable extends Sql {
  constructor(expression: Sql) {
    super([], [expression])
  }
}

const spelling = (fragment: Sql) => Sql.render(fragment, ({ text, hidden }) => `\0${JSON.stringify([text, hidden])}`)

/** PostgreSQL matches SELECT with GROUP BY by their placeholders, so an expression that was built twice must share them. */
export function withSharedParameters(select: Sql, expressions: readonly Sql[]): Sql {
  let result = select
  for (const expression of expressions) {
    const wanted = expression instanceof Repeatable ? spelling(expression) : ''
    if (!wanted.includes('\0')) continue
    let first: Sql | undefined
    result = Sql.replace(result, (part) => {
      if (spelling(part) !== wanted) return undefined
      first ??= part
      return first
    })
  }
  return result
}
