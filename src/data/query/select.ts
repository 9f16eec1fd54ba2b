import { KilonovaError } from '../../base/error.ts'
import type { Schema } from '../schema/schema.ts'
import { Choice, Parameter, raw, Sql, sql } from '../sql/sql.ts'
import { type Ordering, type Plan, resolve, schemaOf } from './plan.ts'

const AND = raw(' and ')
const COMMA = raw(', ')

function addClause(
  parts: (Sql | Parameter)[],
  keyword: string,
  items: readonly (Sql | Parameter)[],
  separator: Sql,
): void {
  for (const [index, item] of items.entries()) parts.push(index === 0 ? raw(keyword) : separator, item)
}

export function orderingSql({ by, descending, nullsFirst }: Ordering): Sql {
  const nulls = nullsFirst === descending ? '' : nullsFirst ? ' nulls first' : ' nulls last'
  return new Sql(['', (descending ? ' desc' : '') + nulls], [by.sql])
}

const ALL = raw('')

function distinctSql(on: Plan['distinct']): Sql {
  if (!on) return ALL
  return on.length === 0 ? raw('distinct ') : sql`distinct on (${sql.join(on)}) `
}

/** Given a written limit beside a parameter, PostgreSQL may keep one plan, and walk the whole table for a rare value. */
const counted = (count: number, mostUsual: number) =>
  count <= mostUsual ? new Choice(String(count)) : new Parameter(String(count), false)

export function selectSql(plan: Plan, list: Sql = plan.selection.list): Sql {
  const parts: (Sql | Parameter)[] = [
    new Sql(['select ', '', ' from '], [distinctSql(plan.distinct), list, plan.source]),
    ...plan.joins,
  ]
  addClause(parts, ' where ', plan.where, AND)
  addClause(parts, ' group by ', plan.groupBy, COMMA)
  addClause(parts, ' having ', plan.having, AND)
  addClause(parts, ' order by ', plan.orderBy.map(orderingSql), COMMA)
  if (plan.limit !== undefined) parts.push(raw(' limit '), counted(plan.limit, 101))
  if (plan.offset !== undefined) parts.push(raw(' offset '), counted(plan.offset, 0))
  if (plan.lock) parts.push(raw(plan.lock))
  return new Sql([], parts)
}

export function countSql(plan: Plan): Sql {
  // The order cannot change how many rows there are. PostgreSQL drops the columns that nobody reads.
  return sql`select count(*) as count from (${selectSql({ ...plan, orderBy: [] })}) as counted`
}

/** The WHERE clause of an UPDATE or DELETE that touches exactly the rows that the query would return. */
export function targetRowsSql(plan: Plan, action: string): Sql {
  const schema = schemaOf(plan, action)
  const isPlain = plan.joins.length + plan.groupBy.length + plan.having.length === 0 && !plan.distinct && !plan.lock
  if (isPlain && plan.limit === undefined && plan.offset === undefined) {
    return plan.where.length === 0 ? raw('') : sql` where ${sql.join(plan.where, AND)}`
  }
  if (schema.primaryKey.length === 0) {
    throw new KilonovaError(
      'KN_BAD_QUERY',
      `${action} with a join, limit or lock needs a primary key in ${schema.label}.`,
    )
  }
  const key = sql.join(schema.primaryKey.map((name) => resolve(plan, name).sql))
  // Materialized, since a subquery that locks or draws lots may give other rows each time that it is run.
  const chosen = sql`(${key}) in (with "kilonova rows" as materialized (${selectSql(plan, key)}) table "kilonova rows")`
  if (plan.lock || plan.where.length + plan.joins.length === 0) return sql` where ${chosen}`
  return sql` where ${chosen} and (${isAsChosen(plan, schema)} or ${stillMatches(plan)})`
}

// Under READ COMMITTED a write waits for a row that another is changing. It then tests its own conditions on the new
// version, while subqueries go on seeing the old one.

function isAsChosen({ source }: Plan, { primaryKey, table }: Schema): Sql {
  const keyIn = (name: string) => sql.join(primaryKey.map((column) => sql.identifier(name, column)))
  const old = sql`select row("kilonova old".*)::text from ${source} as "kilonova old"`
  return sql`row(${source}.*)::text in (${old} where (${keyIn('kilonova old')}) = (${keyIn(table)}))`
}

/** The table is not in the FROM clause, so its name stands for the row that is being written. */
function stillMatches({ joins, where }: Plan): Sql {
  const parts: (Sql | Parameter)[] = [raw('exists (select from (select) as "kilonova row"'), ...joins]
  addClause(parts, ' where ', where, AND)
  return new Sql([], [...parts, raw(')')])
}
