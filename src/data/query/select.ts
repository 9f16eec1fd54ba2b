import { KilonovaError } from '../../base/error.ts'
import { columnIn, type Schema } from '../schema/schema.ts'
import { Choice, Parameter, raw, Sql, sql } from '../sql/sql.ts'
import { selecting } from './expression.ts'
import { hasAggregate } from './fragments.ts'
import { type Ordering, type Plan, planFor, refuseEncryptedRepeats, resolve, schemaOf } from './plan.ts'
import { withCtes, withSharedParameters } from './rewrites.ts'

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

function distinctSql(plan: Plan): Sql {
  if (!plan.distinct) return ALL
  if (plan.distinct.length > 0) return sql`distinct on (${sql.join(plan.distinct)}) `
  refuseEncryptedRepeats(plan)
  return raw('distinct ')
}

/** Given a written limit beside a parameter, PostgreSQL may keep one plan, and walk the whole table for a rare value. */
const counted = (count: number, mostUsual: number) =>
  count <= mostUsual ? new Choice(String(count)) : new Parameter(String(count), false)

export function selectSql(plan: Plan, list: Sql = plan.selection.list): Sql {
  const parts: (Sql | Parameter)[] = [
    new Sql(['select ', '', ' from '], [distinctSql(plan), list, plan.source]),
    ...plan.joins,
  ]
  addClause(parts, ' where ', plan.where, AND)
  addClause(parts, ' group by ', plan.groupBy, COMMA)
  addClause(parts, ' having ', plan.having, AND)
  addClause(parts, ' order by ', plan.orderBy.map(orderingSql), COMMA)
  if (plan.limit !== undefined) parts.push(raw(' limit '), counted(plan.limit, 101))
  if (plan.offset !== undefined) parts.push(raw(' offset '), counted(plan.offset, 0))
  if (plan.lock) parts.push(raw(plan.lock))
  const select = new Sql([], parts)
  return plan.ctes || plan.distinct || plan.groupBy.length > 0 ? rewritten(plan, select) : select
}

function rewritten({ ctes, distinct = [], groupBy, orderBy }: Plan, select: Sql): Sql {
  const repeated = [...groupBy, ...distinct, ...orderBy.map(({ by }) => by.sql)]
  const shared = withSharedParameters(select, repeated)
  return ctes ? withCtes(shared, ctes) : shared
}

const NO_FIELDS = selecting(new Map([['one', { sql: raw('1') }]]))

/** For asking only how many rows there are. Groups do not have the columns that a query starts with. */
export function forCounting(plan: Plan): Plan {
  const isUnselected = plan.schema && plan.selection === planFor(plan.schema).selection
  return isUnselected && plan.groupBy.length > 0 && !plan.distinct ? { ...plan, selection: NO_FIELDS } : plan
}

export function countSql(plan: Plan): Sql {
  // The order cannot change how many rows there are. PostgreSQL drops the columns that nobody reads.
  return sql`select count(*) as count from (${selectSql({ ...forCounting(plan), orderBy: [] })}) as counted`
}

/** The key takes the place of what is selected, after which a limit would choose other rows than the query gives. */
function refuseCountedGroups(plan: Plan, key: readonly Sql[], action: string): void {
  const selected = [...plan.selection.columns.values()].map((column) => column.sql)
  const mergesRows = plan.distinct?.length === 0 && !key.every((part) => selected.includes(part))
  if (!mergesRows && (plan.groupBy.length > 0 || !hasAggregate(plan))) return
  throw new KilonovaError(
    'KN_BAD_QUERY',
    `The limit or offset of this query counts groups, and ${action} writes rows. Start from the schema, with where(field, 'in', query).`,
  )
}

/** The WHERE clause of an UPDATE or DELETE that touches exactly the rows that the query would return. */
export function targetRowsSql(plan: Plan, action: string): Sql {
  const schema = schemaOf(plan, action)
  const isPlain = plan.joins.length + plan.groupBy.length + plan.having.length === 0 && !plan.distinct && !plan.lock
  if (isPlain && !plan.ctes && plan.limit === undefined && plan.offset === undefined) {
    return plan.where.length === 0 ? raw('') : sql` where ${sql.join(plan.where, AND)}`
  }
  if (schema.primaryKey.length === 0) {
    throw new KilonovaError(
      'KN_BAD_QUERY',
      `${action} with a join, limit, lock or CTE needs a primary key in ${schema.label}.`,
    )
  }
  const parts = schema.primaryKey.map((name) => resolve(plan, name).sql)
  if (plan.limit !== undefined || plan.offset !== undefined) refuseCountedGroups(plan, parts, action)
  const key = sql.join(parts)
  // Materialized, since a subquery that locks or draws lots may give other rows each time that it is run.
  const chosen = sql`(${key}) in (with "kilonova rows" as materialized (${selectSql(plan, key)}) table "kilonova rows")`
  if (plan.lock || plan.where.length + plan.joins.length === 0) return sql` where ${chosen}`
  return sql` where ${chosen} and (${isAsChosen(plan, schema)} or ${stillMatches(plan)})`
}

// Under READ COMMITTED a write waits for a row that another is changing. It then tests its own conditions on the new
// version, while subqueries go on seeing the old one.

function isAsChosen({ source }: Plan, schema: Schema): Sql {
  const keyIn = (alias: string) => sql.join(schema.primaryKey.map((name) => columnIn(schema, name, alias)))
  const old = sql`select row("kilonova old".*)::text from ${source} as "kilonova old"`
  return sql`row(${source}.*)::text in (${old} where (${keyIn('kilonova old')}) = (${keyIn(schema.name)}))`
}

/** The table is not in the FROM clause, so its name stands for the row that is being written. */
function stillMatches({ joins, where }: Plan): Sql {
  const parts: (Sql | Parameter)[] = [raw('exists (select from (select) as "kilonova row"'), ...joins]
  addClause(parts, ' where ', where, AND)
  return new Sql([], [...parts, raw(')')])
}
