// The query that a preload's function is given stands for one parent's rows, also where it is used as a subquery.
import type { Link } from '../schema/link.ts'
import { Sql, sql } from '../sql/sql.ts'
import { givenColumn } from './given.ts'
import { type Plan, tableOf, withWhere } from './plan.ts'

const PARENT_KEY = givenColumn(0)

function ofParent({ target, targetKey, through }: Link): Sql {
  const key = sql.identifier(target.table, targetKey)
  if (!through) return sql`${key} = ${PARENT_KEY}`
  const [from, to] = [through.from, through.to].map((name) => sql.identifier('kilonova own', name))
  return sql`${key} in (select ${to} from ${tableOf(through.schema)} as "kilonova own" where ${from} = ${PARENT_KEY})`
}

/** Only subqueries keep the condition. For the query itself, the preload has quicker ways. */
export function refined(link: Link, plan: Plan, refine: (plan: Plan) => Plan): Plan {
  const test = ofParent(link)
  const result = refine(plan.schema === link.target ? withWhere(plan, test) : plan)
  return { ...result, where: result.where.filter((other) => other !== test) }
}

export function namesParent({ source, joins, where, having, orderBy, selection }: Plan): boolean {
  const parts = [source, selection.list, ...joins, ...where, ...having, ...orderBy.map(({ by }) => by.sql)]
  return parts.some((part) => Sql.holds(part, PARENT_KEY))
}
