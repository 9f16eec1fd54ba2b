import { KilonovaError } from '../../base/error.ts'
import { linkOf } from '../schema/link.ts'
import { lookUp, type Schema } from '../schema/schema.ts'
import { quote, raw, Sql, sql } from '../sql/sql.ts'
import type { Subject } from './comparison.ts'
import {
  Aggregate,
  aggregated,
  columnsUnder,
  type Expression,
  type Expressions,
  type Selection,
  wholeRow,
} from './expression.ts'

export interface Ordering {
  readonly by: Subject
  readonly descending: boolean
  readonly nullsFirst: boolean
}

/** A query's contents, with every name already checked and every value already a parameter. */
export interface Plan {
  /** `undefined` when the rows come from a subquery. */
  readonly schema: Schema | undefined
  readonly source: Sql
  /** What can be named: `title` for the source's own, `author.name` for a join's. */
  readonly columns: Expressions
  readonly selection: Selection
  readonly joins: readonly Sql[]
  /** The names that tell rows apart: the primary key, and that of each joined table which may repeat a row. */
  readonly rowKey: readonly string[]
  readonly where: readonly Sql[]
  readonly groupBy: readonly Sql[]
  readonly having: readonly Sql[]
  readonly orderBy: readonly Ordering[]
  /** The expressions of DISTINCT ON; none for a plain DISTINCT. */
  readonly distinct: readonly Sql[] | undefined
  readonly limit: number | undefined
  readonly offset: number | undefined
  readonly lock: string | undefined
  readonly preloads: ReadonlyMap<string, Plan>
}

const NO_PRELOADS: ReadonlyMap<string, Plan> = new Map()

export function startPlan(schema: Schema | undefined, source: Sql, selection: Selection): Plan {
  return {
    schema,
    source,
    columns: selection.columns,
    selection,
    joins: [],
    rowKey: schema?.primaryKey ?? [],
    where: [],
    groupBy: [],
    having: [],
    orderBy: [],
    distinct: undefined,
    limit: undefined,
    offset: undefined,
    lock: undefined,
    preloads: NO_PRELOADS,
  }
}

export function tableOf(schema: Schema): Sql {
  if (schema.table) return raw(quote(schema.table))
  throw new KilonovaError('KN_BAD_QUERY', 'An embed or a form has no table. Use a schema made by schema().')
}

const wholeTables = new WeakMap<Schema, Plan>()

/** The plan that reads a whole table. It is always the same object. */
export function planFor(schema: Schema): Plan {
  let plan = wholeTables.get(schema)
  if (!plan) {
    plan = startPlan(schema, tableOf(schema), wholeRow(schema))
    wholeTables.set(schema, plan)
  }
  return plan
}

export function schemaOf({ schema }: Plan, action: string): Schema {
  if (schema) return schema
  throw new KilonovaError('KN_BAD_QUERY', `${action} needs a query on a schema, not on a subquery.`)
}

/** A field's name, an aggregate or a fragment, as an expression. */
export function resolve(plan: Plan, reference: unknown): Subject {
  if (reference instanceof Sql) return { name: 'the expression', sql: sql`(${reference})`, nullable: true }
  if (reference instanceof Aggregate) {
    return {
      name: reference.name,
      ...aggregated(reference, reference.of === undefined ? undefined : resolve(plan, reference.of)),
    }
  }
  const name = reference as string // lookUp refuses anything else.
  const {
    sql: text,
    type,
    nullable,
    redacted,
  } = lookUp(plan.columns, name, 'field', plan.schema?.label ?? 'the subquery')
  return { name, sql: text, type, nullable, redacted }
}

export function withWhere(plan: Plan, test: Sql): Plan {
  return { ...plan, where: [...plan.where, test] }
}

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
  for (const [name, column] of columnsUnder(alias, columns)) {
    if (named.has(`${alias}.${name}`))
      throw new KilonovaError('KN_BAD_QUERY', `The query already has a join called "${alias}".`)
    named.set(`${alias}.${name}`, kind === 'join' ? column : { ...column, nullable: true })
  }
  const joined = { ...plan, columns: named }
  return { ...joined, joins: [...plan.joins, sql` ${raw(kind)} ${source} as ${raw(quote(alias))} on ${on(joined)}`] }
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

export function withAssociationJoin(plan: Plan, kind: JoinKind, name: string): Plan {
  const { target, ownKey, targetKey, through } = linkOf(schemaOf(plan, 'Joining an association'), name)
  if (!through) return withTableJoin(plan, kind, target, name, targetKey, ownKey)
  const linked = withTableJoin(plan, kind, through.schema, `${name}_link`, through.from, ownKey)
  return withTableJoin(linked, kind, target, name, targetKey, `${name}_link.${through.to}`)
}
