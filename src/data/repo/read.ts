import { KilonovaError } from '../../base/error.ts'
import { isPlainObject } from '../../base/json.ts'
import type { DataRow } from '../driver/driver.ts'
import { compare } from '../query/comparison.ts'
import { type Expression, selecting } from '../query/expression.ts'
import { type Plan, planFor, resolve, schemaOf, withTableJoin, withWhere } from '../query/plan.ts'
import { selectSql } from '../query/select.ts'
import { type Link, linkOf } from '../schema/link.ts'
import { columnOf, type Schema } from '../schema/schema.ts'
import { Parameter, raw, type Sql, sql } from '../sql/sql.ts'
import { writeArray } from '../sql/wire.ts'
import type { CallOptions, Session } from './session.ts'

/** Finishes rows that a plan's statement returned, and loads their associations. */
export function finishRows(
  session: Session,
  plan: Plan,
  rows: DataRow[],
  options?: CallOptions,
): DataRow[] | Promise<DataRow[]> {
  const { load } = plan.selection
  if (load) for (const row of rows) load(row)
  return plan.preloads.size === 0 ? rows : preloadRows(session, plan, rows, options)
}

export async function readAll(session: Session, plan: Plan, options?: CallOptions): Promise<DataRow[]> {
  return finishRows(session, plan, (await session.run(selectSql(plan), options)).rows, options)
}

export async function readOne(session: Session, plan: Plan, options?: CallOptions): Promise<DataRow | null> {
  const { rows } = await session.run(selectSql({ ...plan, limit: Math.min(plan.limit ?? 2, 2) }), options)
  if (rows.length > 1)
    throw new KilonovaError(
      'KN_MULTIPLE_ROWS',
      'Expected at most one row, but several match. Narrow the query, or add .limit(1).',
    )
  return (await finishRows(session, plan, rows, options))[0] ?? null
}

export async function readByKey(
  session: Session,
  plan: Plan,
  key: unknown,
  options?: CallOptions,
): Promise<DataRow | null> {
  const isWholeTable = plan.schema !== undefined && plan === planFor(plan.schema)
  const { rows } = await session.run(selectSql(withKey(plan, key)), options, isWholeTable)
  return (await finishRows(session, plan, rows, options))[0] ?? null
}

function withKey(plan: Plan, key: unknown): Plan {
  const { primaryKey, label } = schemaOf(plan, 'get()')
  const [first, second] = primaryKey
  if (first === undefined) throw new KilonovaError('KN_BAD_QUERY', `${label} has no primary key. Use getBy().`)
  if (second === undefined) return withWhere(plan, compare(resolve(plan, first), '=', key))
  if (!isPlainObject(key))
    throw new KilonovaError('KN_BAD_QUERY', `The key of ${label} is an object: { ${primaryKey.join(', ')} }.`)
  return primaryKey.reduce((narrowed, name) => withWhere(narrowed, compare(resolve(plan, name), '=', key[name])), plan)
}

/** The extra column by which a child is matched to its parent, when its own columns do not say. */
const PARENT = 'kilonova parent'

/** The one query that finds the children of all these parents, and the column that holds each child's parent. */
function childrenQuery(
  { target, targetKey, through }: Link,
  refined: Plan,
  keys: unknown[],
): { plan: Plan; text: Sql; parentAt: string } {
  let plan = through ? withTableJoin(refined, 'join', through.schema, 'kilonova_link', through.to, targetKey) : refined
  const parent = resolve(plan, through ? `kilonova_link.${through.from}` : targetKey)
  const combinesRows =
    plan.distinct ||
    plan.groupBy.length > 0 ||
    [...plan.selection.columns.values()].some(({ isAggregate }) => isAggregate)
  if (plan.orderBy.length === 0 && !combinesRows) {
    plan = {
      ...plan,
      orderBy: target.primaryKey.map((name) => ({ by: resolve(plan, name), descending: false, nullsFirst: false })),
    }
  }
  const withParent = (column: Expression): Plan => ({
    ...plan,
    selection: selecting(new Map(plan.selection.columns).set(PARENT, column)),
  })

  if (!combinesRows && plan.limit === undefined && plan.offset === undefined) {
    const hasOwnKey = !through && plan.selection.columns.get(targetKey)?.sql === parent.sql
    if (!hasOwnKey) plan = withParent(parent)
    return {
      plan,
      parentAt: hasOwnKey ? targetKey : PARENT,
      text: selectSql(withWhere(plan, compare(parent, 'in', keys))),
    }
  }

  // A limit, a DISTINCT or an aggregate is meant for each parent, so the query runs once per key, inside one statement.
  const { type } = columnOf(through?.schema ?? target, through?.from ?? targetKey)
  const list = sql`${new Parameter(writeArray(keys, type.write), parent.redacted === true)}::${raw(type.sql)}[]`
  plan = withParent({ sql: raw('kilonova_parent.key'), type })
  const each = selectSql(withWhere(plan, sql`${parent.sql} = kilonova_parent.key`))
  return {
    plan,
    parentAt: PARENT,
    text: sql`select child.* from unnest(${list}) as kilonova_parent (key), lateral (${each}) as child`,
  }
}

async function preloadOne(
  session: Session,
  schema: Schema,
  parents: DataRow[],
  name: string,
  refined: Plan,
  options?: CallOptions,
): Promise<void> {
  const link = linkOf(schema, name)
  const { type } = columnOf(schema, link.ownKey)
  const keys = new Map<string, unknown>()
  for (const { [link.ownKey]: key } of parents) {
    if (key === undefined)
      throw new KilonovaError('KN_BAD_QUERY', `To preload "${name}", the rows need their "${link.ownKey}". Select it.`)
    if (key !== null) keys.set(type.write(key), key)
  }
  const byParent = new Map<string, DataRow[]>([...keys.keys()].map((key) => [key, []]))
  if (keys.size > 0) {
    const { plan, text, parentAt } = childrenQuery(link, refined, [...keys.values()])
    for (const child of await finishRows(session, plan, (await session.run(text, options)).rows, options)) {
      byParent.get(type.write(child[parentAt]))?.push(child)
      if (parentAt === PARENT) delete child[PARENT]
    }
  }
  for (const parent of parents) {
    const children = (parent[link.ownKey] !== null && byParent.get(type.write(parent[link.ownKey]))) || []
    parent[name] = link.many ? children : (children[0] ?? null)
  }
}

export async function preloadRows(
  session: Session,
  plan: Plan,
  rows: DataRow[],
  options?: CallOptions,
): Promise<DataRow[]> {
  const schema = schemaOf(plan, 'preload()')
  // The properties are made first, so that their order does not depend on which query answers first.
  for (const row of rows) for (const name of plan.preloads.keys()) row[name] = null
  await Promise.all(
    [...plan.preloads].map(([name, refined]) => preloadOne(session, schema, rows, name, refined, options)),
  )
  return rows
}

/** A copy that keeps redacted properties, which a spread would drop. */
export function copyRow(row: object): DataRow {
  const copy: DataRow = {}
  for (const [name, { value, enumerable }] of Object.entries(Object.getOwnPropertyDescriptors(row))) {
    Object.defineProperty(copy, name, { value, enumerable, writable: true, configurable: true })
  }
  return copy
}
