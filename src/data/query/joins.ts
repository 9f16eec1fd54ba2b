// Adds tables to a plan.
import { linkOf } from '../schema/link.ts'
import { checkSqlName } from '../schema/names.ts'
import type { Schema } from '../schema/schema.ts'
import { quote, raw, type Sql, sql } from '../sql/sql.ts'
import { columnsUnder, type Expression } from './expression.ts'
import { type Plan, resolve, rowSchemaOf, sourceSchemaOf, tableOf } from './plan.ts'
import { badQuery } from './term.ts'

export type JoinKind = 'join' | 'left join'

/** `on` gets the plan in which the joined columns can already be named. */
export function withJoin(
  plan: Plan,
  kind: JoinKind,
  source: Sql,
  alias: string,
  columns: Parameters<typeof columnsUnder>[1],
  on: (plan: Plan) => Sql,
): Plan {
  const named = new Map<string, Expression>(plan.columns)
  // An association may be named as the table that has it.
  const table = alias === sourceSchemaOf(plan)?.name ? 'kilonova namesake' : alias
  for (const [name, column] of columnsUnder(table, columns)) {
    if (named.has(`${alias}.${name}`)) throw badQuery(`The query already has a join called "${alias}".`)
    named.set(`${alias}.${name}`, kind === 'join' ? column : { ...column, nullable: true })
  }
  const joined = { ...plan, columns: named }
  return { ...joined, joins: [...plan.joins, sql` ${raw(kind)} ${source} as ${raw(quote(table))} on ${on(joined)}`] }
}

/** After joining `table`. If the join matched on its whole key, there is at most one row and nothing to add. */
export function withKeyOf(plan: Plan, table: Schema, alias: string, matched: readonly unknown[]): Plan {
  const key = table.primaryKey.map((name) => `${alias}.${name}`)
  return key.every((name) => matched.includes(name)) ? plan : { ...plan, rowKey: [...plan.rowKey, ...key] }
}

export function withTableJoin(
  plan: Plan,
  kind: JoinKind,
  table: Schema,
  alias: string,
  key: string,
  equals: string,
): Plan {
  const matched = `${alias}.${key}`
  const on = (joined: Plan) => sql`${resolve(joined, matched).sql} = ${resolve(joined, equals).sql}`
  return withKeyOf(withJoin(plan, kind, tableOf(table), alias, table.columns, on), table, alias, [matched])
}

/** `path` is an association, or several with dots between. Those on the way are joined too, unless they already are. */
export function withAssociationJoin(given: Plan, kind: JoinKind, path: string): Plan {
  const dot = path.lastIndexOf('.')
  const above = dot === -1 ? undefined : path.slice(0, dot)
  let plan = above === undefined || given.paths?.has(above) ? given : withAssociationJoin(given, kind, above)
  const owner = (above && plan.paths?.get(above)) || rowSchemaOf(plan, 'Joining an association')
  const { target, ownKey, targetKey, through } = linkOf(owner, path.slice(dot + 1))
  if (above) checkSqlName(through ? `${path}_link` : path, `The join "${path}"`)
  let key = path.slice(0, dot + 1) + ownKey
  if (through) {
    plan = withTableJoin(plan, kind, through.schema, `${path}_link`, through.from, key)
    key = `${path}_link.${through.to}`
  }
  plan = withTableJoin(plan, kind, target, path, targetKey, key)
  return { ...plan, paths: new Map(plan.paths).set(path, target) }
}
