// A query in the place of a table or of a value.

import { booleanType } from '../schema/text-types.ts'
import { asSql, Sql, sql } from '../sql/sql.ts'
import { type Subject, tallyType } from './expression.ts'
import { unshadowed } from './outer.ts'
import type { Plan } from './plan.ts'
import { forCounting, selectSql } from './select.ts'
import { badQuery, COMPUTED, Term } from './term.ts'

const placed = new WeakMap<Plan, Sql>()
const plans = new WeakMap<Sql, Plan>()

/** In parentheses. It is always the same object, by which `with` finds each use. */
export function subquerySql(plan: Plan): Sql {
  let text = placed.get(plan)
  if (!text) {
    text = sql`(${unshadowed(selectSql(plan), plan)})`
    placed.set(plan, text)
    plans.set(text, plan)
  }
  return text
}

/** What a field is compared with, if that is an expression or a query: its columns, or its one value. */
export function columnsIn(value: unknown): Subject[] {
  if (value instanceof Term) return [value.subject]
  if (typeof value !== 'object' || value === null || !(asSql in value)) return []
  const text = (value[asSql] as () => Sql)()
  return [...(plans.get(text)?.selection.columns ?? [])].map(([name, { type }]) => ({
    name,
    type,
    sql: text,
    nullable: true,
  }))
}

export function refusePreloads(plan: Plan, action: string): void {
  if (plan.preloads.size > 0)
    throw badQuery(`${action} would lose the query's preloads. Preload on the outermost query.`)
}

export function scalarOf(plan: Plan): Subject {
  refusePreloads(plan, 'expr.value()')
  const [column, second] = plan.selection.columns.values()
  if (!column || second) throw badQuery('A query that stands for a value must select exactly one field.')
  return { name: COMPUTED, sql: subquerySql(plan), type: column.type, redacted: column.redacted, nullable: true }
}

export const existenceOf = (plan: Plan): Subject => ({
  name: COMPUTED,
  sql: sql`(exists ${subquerySql(forCounting(plan))})`,
  type: booleanType,
})

export const countOf = (plan: Plan): Subject => ({
  name: COMPUTED,
  sql: sql`(select count(*) from ${subquerySql(forCounting(plan))} as "kilonova counted")`,
  type: tallyType,
})

export function withShared(plan: Plan, others: readonly Plan[]): Plan {
  const [whole, subqueries] = [selectSql({ ...plan, ctes: undefined }), others.map(subquerySql)]
  if (subqueries.length === 0 || !subqueries.every((subquery) => Sql.holds(whole, subquery))) {
    throw badQuery(
      'with() takes queries that this one already uses as they are, in from(), a join or a condition, and that refer to none of its rows. Call it last.',
    )
  }
  return { ...plan, ctes: [...new Set([...(plan.ctes ?? []), ...subqueries])] }
}
