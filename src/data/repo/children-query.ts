import type { DataRow } from '../driver/driver.ts'
import { compare } from '../query/comparison.ts'
import { type Expression, selecting } from '../query/expression.ts'
import { hasAggregate, hasWindow } from '../query/fragments.ts'
import { GIVEN_PLACE, givenColumn, givenRows } from '../query/given.ts'
import { withTableJoin } from '../query/joins.ts'
import { namesParent, reachesBeyond } from '../query/of-parent.ts'
import { type Plan, planFor, resolve, withWhere } from '../query/plan.ts'
import { selectSql } from '../query/select.ts'
import type { FieldType } from '../schema/field-type.ts'
import type { Link } from '../schema/link.ts'
import { columnOf, type Schema } from '../schema/schema.ts'
import { type Sql, sql } from '../sql/sql.ts'

/** The extra column by which a child is matched to its parent, when its own columns do not say. */
export const PARENT = 'kilonova parent'

/** Two of these are equal only if their texts are. Other keys may differ in case, scale or padding, and be equal. */
const hasOneSpelling = ({ name }: FieldType) => ['id', 'integer', 'bigint', 'uuid'].includes(name)

/** The parents' keys, by their texts. */
type Keys = ReadonlyMap<string, unknown>

interface ChildrenQuery {
  readonly plan: Plan
  readonly textFor: (keys: Keys) => Sql
  /** The text of the key, among those given, that a child was found by. */
  readonly keyOf: (child: DataRow, texts: readonly string[]) => string | undefined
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

const keyOf: ChildrenQuery['keyOf'] = (child, texts) => texts[Number(child[PARENT]) - 1]

function build(owner: Schema, link: Link, refined: Plan): ChildrenQuery {
  const { target, targetKey, through } = link
  const { type } = columnOf(owner, link.ownKey)
  // A foreign key is compared as the key that it refers to, which may ignore padding or scale where it does not.
  const isLooser = link.kind !== 'belongsTo' && (type.name === 'decimal' || type.storedAs?.startsWith('character('))
  const [table, column] = isLooser ? [owner, link.ownKey] : [through?.schema ?? target, through?.from ?? targetKey]
  const given = (keys: Keys) =>
    givenRows(
      table,
      [column],
      Array.from(keys.keys(), (text) => [text]),
    )
  const perParent = (plan: Plan): ChildrenQuery => ({
    plan,
    keyOf,
    textFor: (keys) => sql`select child.* from ${given(keys)}, lateral (${selectSql(plan)}) as child`,
  })
  if (reachesBeyond(refined)) return perParent(withParent(inKeyOrder(refined, target), { sql: GIVEN_PLACE }))

  const linked = through
    ? withTableJoin(refined, 'join', through.schema, 'kilonova_link', through.to, targetKey)
    : refined
  const parent = resolve(linked, through ? `kilonova_link.${through.from}` : targetKey)
  const ordered = inKeyOrder(linked, target)
  const isPerParent =
    combinesRows(ordered) ||
    hasWindow(ordered) ||
    ordered.limit !== undefined ||
    ordered.offset !== undefined ||
    namesParent(refined)

  if (!isPerParent && hasOneSpelling(type) && parent.type && hasOneSpelling(parent.type)) {
    const at = !through && ordered.selection.columns.get(targetKey)?.sql === parent.sql ? targetKey : PARENT
    const plan = at === PARENT ? withParent(ordered, parent) : ordered
    const textFor = (keys: Keys) => selectSql(withWhere(plan, compare(parent, 'in', [...keys.values()])))
    return { plan, textFor, keyOf: (child) => String(child[at]) }
  }

  // The database says which key each child belongs to.
  const matches = sql`${parent.sql} = ${givenColumn(0)}`
  const plan = withParent(ordered, { sql: GIVEN_PLACE })
  // A limit, DISTINCT, window, aggregate or subquery is meant for each parent, so the query runs once per key, inside one statement.
  if (isPerParent) return perParent(withWhere(plan, matches))
  const textFor = (keys: Keys) =>
    selectSql({ ...plan, joins: [...plan.joins, sql` join ${given(keys)} on ${matches}`] })
  return { plan, keyOf, textFor }
}

const unrefined = new WeakMap<Link, ChildrenQuery>()

/** The query for a whole association is worked out once. */
export function childrenQuery(owner: Schema, link: Link, refined: Plan): ChildrenQuery {
  if (refined !== planFor(link.target)) return build(owner, link, refined)
  let query = unrefined.get(link)
  if (!query) {
    query = build(owner, link, refined)
    unrefined.set(link, query)
  }
  return query
}
