import { KilonovaError } from '../../base/error.ts'
import { isPlainObject } from '../../base/json.ts'
import { andThen, type MaybePromise } from '../../base/thenable.ts'
import type { DataRow } from '../driver/driver.ts'
import { loadRow, rememberAssociation } from '../query/as-loaded.ts'
import { compare } from '../query/comparison.ts'
import { toTest } from '../query/condition.ts'
import { type Expression, selecting } from '../query/expression.ts'
import { hasAggregate, hasWindow } from '../query/fragments.ts'
import { GIVEN_PLACE, givenColumn, givenRows } from '../query/given.ts'
import { withTableJoin } from '../query/joins.ts'
import { namesParent, reachesBeyond, refuseOtherKey } from '../query/of-parent.ts'
import { isFragment } from '../query/operators.ts'
import { type Plan, planFor, resolve, rowSchemaOf, schemaOf, withWhere } from '../query/plan.ts'
import { selectSql } from '../query/select.ts'
import { badQuery } from '../query/term.ts'
import { uniqueColumnsOf } from '../schema/constraints.ts'
import type { FieldType } from '../schema/field-type.ts'
import { type Link, linkOf } from '../schema/link.ts'
import { columnOf, type Schema } from '../schema/schema.ts'
import { type Company, Sql, sql } from '../sql/sql.ts'
import type { CallOptions, Session } from './session.ts'

/** Finishes rows that a plan's statement returned, and loads their associations. */
export function finishRows(
  session: Session,
  plan: Plan,
  rows: DataRow[],
  options?: CallOptions,
): DataRow[] | Promise<DataRow[]> {
  for (const row of rows) loadRow(row, plan.selection, session.cipher)
  return plan.preloads.size === 0 ? rows : preloadRows(session, plan, rows, options)
}

export function readAll(session: Session, plan: Plan, options?: CallOptions, company?: Company): Promise<DataRow[]> {
  return session.run(selectSql(plan), options, company).then(({ rows }) => finishRows(session, plan, rows, options))
}

function onlyRow(session: Session, plan: Plan, rows: DataRow[], options?: CallOptions): MaybePromise<DataRow | null> {
  if (rows.length > 1)
    throw new KilonovaError(
      'KN_MULTIPLE_ROWS',
      'Expected at most one row, but several match. Narrow the query, or add .limit(1).',
    )
  return andThen(finishRows(session, plan, rows, options), ([row]) => row ?? null)
}

export function readOne(session: Session, plan: Plan, options?: CallOptions): Promise<DataRow | null> {
  const statement = selectSql({ ...plan, limit: Math.min(plan.limit ?? 2, 2) })
  return session.run(statement, options).then(({ rows }) => onlyRow(session, plan, rows, options))
}

const isWholeTable = (plan: Plan) => plan.schema !== undefined && plan === planFor(plan.schema)

function refuseWindow(plan: Plan): void {
  for (const { isWindow } of plan.selection.columns.values())
    if (isWindow)
      throw badQuery('A window function would see only the row that is looked for. Use getBy(from(query), …).')
}

export function readByKey(session: Session, plan: Plan, key: unknown, options?: CallOptions): Promise<DataRow | null> {
  if (!isWholeTable(plan)) refuseWindow(plan)
  return session
    .run(selectSql(withKey(plan, key)), options, isWholeTable(plan) ? 'alike' : undefined)
    .then(({ rows }) => andThen(finishRows(session, plan, rows, options), ([row]) => row ?? null))
}

/** A filter of plain values that covers a unique key makes it a look-up. */
export function readBy(session: Session, plan: Plan, filter: DataRow, options?: CallOptions): Promise<DataRow | null> {
  if (!isWholeTable(plan)) refuseWindow(plan)
  const narrowed = withWhere(
    plan,
    toTest(filter, (name) => resolve(plan, name)),
  )
  const isGiven = (name: string) => Object.hasOwn(filter, name) && typeof filter[name] !== 'object'
  const isLookUp =
    isWholeTable(plan) &&
    !Object.values(filter).some(isFragment) &&
    uniqueColumnsOf(plan.schema as Schema).some((columns) => columns.every(isGiven))
  if (!isLookUp) return readOne(session, narrowed, options)
  // With the limit written out PostgreSQL keeps its plan, which for a unique key is right for every value.
  return session
    .run(new Sql(['', ' limit 2'], [selectSql(narrowed)]), options, 'alike')
    .then(({ rows }) => onlyRow(session, plan, rows, options))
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

/** Two of these are equal only if their texts are. Other keys may differ in case, scale or padding, and be equal. */
const hasOneSpelling = ({ name }: FieldType) => ['id', 'integer', 'bigint', 'uuid'].includes(name)

interface ChildrenQuery {
  readonly plan: Plan
  readonly text: Sql
  /** The text of the key, among those given, that a child was found by. */
  readonly keyOf: (child: DataRow) => string | undefined
}

const withParent = (plan: Plan, column: Expression): Plan => ({
  ...plan,
  selection: selecting(new Map(plan.selection.columns).set(PARENT, column)),
})

const combinesRows = (plan: Plan) => plan.distinct !== undefined || plan.groupBy.length > 0 || hasAggregate(plan)

function inKeyOrder(plan: Plan, { primaryKey }: Schema): Plan {
  if (plan.orderBy.length > 0 || combinesRows(plan)) return plan
  const key = primaryKey.filter((name) => plan.columns.has(name))
  return { ...plan, orderBy: key.map((name) => ({ by: resolve(plan, name), descending: false, nullsFirst: false })) }
}

/** The one query that finds the children of all these keys. */
function childrenQuery(owner: Schema, link: Link, refined: Plan, keys: Map<string, unknown>): ChildrenQuery {
  const { target, targetKey, through } = link
  const { type } = columnOf(owner, link.ownKey)
  const texts = [...keys.keys()]
  const keyOf = (child: DataRow) => texts[Number(child[PARENT]) - 1]
  // A foreign key is compared as the key that it refers to, which may ignore padding or scale where it does not.
  const isLooser = link.kind !== 'belongsTo' && (type.name === 'decimal' || type.storedAs?.startsWith('character('))
  const [table, column] = isLooser ? [owner, link.ownKey] : [through?.schema ?? target, through?.from ?? targetKey]
  const given = () =>
    givenRows(
      table,
      [column],
      texts.map((text) => [text]),
    )
  const perParent = (plan: Plan) => ({
    plan,
    keyOf,
    text: sql`select child.* from ${given()}, lateral (${selectSql(plan)}) as child`,
  })
  if (reachesBeyond(refined)) return perParent(withParent(inKeyOrder(refined, target), { sql: GIVEN_PLACE }))

  let plan = through ? withTableJoin(refined, 'join', through.schema, 'kilonova_link', through.to, targetKey) : refined
  const parent = resolve(plan, through ? `kilonova_link.${through.from}` : targetKey)
  plan = inKeyOrder(plan, target)
  const isPerParent =
    combinesRows(plan) ||
    hasWindow(plan) ||
    plan.limit !== undefined ||
    plan.offset !== undefined ||
    namesParent(refined)

  if (!isPerParent && hasOneSpelling(type) && parent.type && hasOneSpelling(parent.type)) {
    const at = !through && plan.selection.columns.get(targetKey)?.sql === parent.sql ? targetKey : PARENT
    if (at === PARENT) plan = withParent(plan, parent)
    const text = selectSql(withWhere(plan, compare(parent, 'in', [...keys.values()])))
    return { plan, text, keyOf: (child) => String(child[at]) }
  }

  // The database says which key each child belongs to.
  const matches = sql`${parent.sql} = ${givenColumn(0)}`
  plan = withParent(plan, { sql: GIVEN_PLACE })
  // A limit, DISTINCT, window, aggregate or subquery is meant for each parent, so the query runs once per key, inside one statement.
  if (isPerParent) return perParent(withWhere(plan, matches))
  return { plan, keyOf, text: selectSql({ ...plan, joins: [...plan.joins, sql` join ${given()} on ${matches}`] }) }
}

async function preloadOne(
  session: Session,
  schema: Schema,
  parents: DataRow[],
  name: string,
  refined: Plan,
  options: CallOptions | undefined,
  siblings: Company | undefined,
): Promise<void> {
  const link = linkOf(schema, name)
  const { type } = columnOf(schema, link.ownKey)
  const keys = new Map<string, unknown>()
  const texts = parents.map((parent) => {
    const key = parent[link.ownKey]
    if (key === undefined)
      throw new KilonovaError('KN_BAD_QUERY', `To preload "${name}", the rows need their "${link.ownKey}". Select it.`)
    if (key === null) return undefined
    // A row that was made by hand may spell a UUID in capitals.
    const text = type.name === 'uuid' ? String(key).toLowerCase() : type.write(key)
    keys.set(text, key)
    return text
  })
  const byParent = new Map<string | undefined, DataRow[]>()
  if (keys.size > 0) {
    const { plan, text, keyOf } = childrenQuery(schema, link, refined, keys)
    const { rows } = await session.run(text, options, siblings)
    const hasParent = plan.selection.columns.has(PARENT)
    for (const child of rows) {
      const key = keyOf(child)
      if (!byParent.get(key)?.push(child)) byParent.set(key, [child])
      if (hasParent) delete child[PARENT]
      loadRow(child, refined.selection, session.cipher, true)
    }
    if (plan.preloads.size > 0) await preloadRows(session, plan, rows, options)
  }
  for (let index = 0; index < parents.length; index++) {
    const parent = parents[index] as DataRow
    const text = texts[index]
    const found = (text !== undefined && byParent.get(text)) || []
    const rows = link.many || found.length < 2 ? found : found.slice(0, 1)
    const held = link.many ? rows.slice() : (rows[0] ?? null)
    parent[name] = held
    rememberAssociation(parent, name, held, rows, refined)
  }
}

export async function preloadRows(
  session: Session,
  plan: Plan,
  rows: DataRow[],
  options?: CallOptions,
): Promise<DataRow[]> {
  const schema = rowSchemaOf(plan, 'preload()')
  for (const name of plan.preloads.keys()) refuseOtherKey(plan, name)
  // The properties are made first, so that their order does not depend on which query answers first.
  for (const name of plan.preloads.keys()) for (const row of rows) row[name] = null
  const siblings = plan.preloads.size > 1 ? {} : undefined
  await Promise.all(
    [...plan.preloads].map(([name, refined]) => preloadOne(session, schema, rows, name, refined, options, siblings)),
  )
  return rows
}
