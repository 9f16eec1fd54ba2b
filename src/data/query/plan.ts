import { KilonovaError } from '../../base/error.ts'
import { checkOptions, oneOf } from '../../base/options.ts'
import { lookUp, type Schema } from '../schema/schema.ts'
import { asSql, quote, raw, Sql, sql } from '../sql/sql.ts'
import { refuseEncrypted } from './encrypted.ts'
import {
  Aggregate,
  aggregated,
  columnsUnder,
  type Expression,
  type Expressions,
  type Selection,
  type Subject,
  selecting,
  wholeRow,
} from './expression.ts'
import { badQuery, COMPUTED, Term } from './term.ts'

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
  /** What made the rows, if it is a union or the like, and the schema that they are all rows of, if any. */
  readonly combined: { readonly by: string; readonly schema: Schema | undefined } | undefined
  /** Whether a union or the like made the rows, or those of the query that they are read from. */
  readonly hasCombined: boolean
  /** The associations that were joined, by their paths. */
  readonly paths: ReadonlyMap<string, Schema> | undefined
  /** The subqueries to compute once. */
  readonly ctes: readonly Sql[] | undefined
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

function startPlan(schema: Schema | undefined, source: Sql, selection: Selection): Plan {
  return {
    schema,
    source,
    combined: undefined,
    hasCombined: false,
    paths: undefined,
    ctes: undefined,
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
  if (schema.table) return raw(schema.quoted)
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

export function schemaOf({ schema, combined }: Plan, action: string): Schema {
  if (schema) return schema
  throw badQuery(
    `${action} needs a query on a schema, not on ${combined ? `the result of ${combined.by}` : 'a subquery'}. Start from the schema, with where('id', 'in', query.select('id')).`,
  )
}

/** The schema that a query reads, itself or through a union of its rows. */
export const sourceSchemaOf = ({ schema, combined }: Plan): Schema | undefined => schema ?? combined?.schema

/** The schema whose associations the rows have. */
export const ownerOf = (plan: Plan): Schema | undefined => sourceSchemaOf(plan) ?? plan.selection.rowOf

export const rowSchemaOf = (plan: Plan, action: string): Schema => ownerOf(plan) ?? schemaOf(plan, action)

/** A field's name, an aggregate, a term or a fragment, as an expression. */
export function resolve(plan: Plan, reference: unknown): Subject {
  if (reference instanceof Sql) return { name: COMPUTED, sql: sql`(${reference})`, nullable: true }
  if (reference instanceof Term) return reference.subject
  if (reference instanceof Aggregate) {
    if (typeof reference.of === 'object' && (reference.of as object) instanceof Term)
      throw badQuery(
        `${reference.name}() takes the name of a field. For an expression, write expression.${reference.name}().`,
      )
    return {
      name: reference.name,
      ...aggregated(reference, reference.of === undefined ? undefined : resolve(plan, reference.of)),
    }
  }
  if (typeof reference === 'object' && reference !== null && asSql in reference)
    throw badQuery('To use a query as a value, write expr.value(query), expr.count(query) or expr.exists(query).')
  const name = reference as string // lookUp refuses anything else.
  const {
    sql: text,
    type,
    nullable,
    redacted,
    columnName,
  } = lookUp(plan.columns, name, 'field', plan.schema?.label ?? 'the subquery')
  return { name, sql: text, type, nullable, redacted, columnName }
}

/** Whether the rows are groups, in which this field has no one value. */
function isGroupedAway(plan: Plan, name: string): boolean {
  const isGrouped = (field: string) => plan.groupBy.includes(plan.columns.get(field)?.sql as Sql)
  const isByFields = plan.groupBy.length > 0 && [...plan.columns.keys()].filter(isGrouped).length >= plan.groupBy.length
  return isByFields && !isGrouped(name) && !plan.schema?.primaryKey.some(isGrouped)
}

/** As `resolve`, but the name may be one that was selected. A field gives way to a typed expression, and in groups to an aggregate. */
export function resolveSelected(plan: Plan, reference: unknown): Subject {
  const name = reference as string // Nothing else is a key of these maps.
  const selected = plan.selection.columns.get(name) as (Partial<Subject> & Expression) | undefined
  if (!selected) return resolve(plan, reference)
  if (!plan.columns.has(name) || (selected.isAggregate && isGroupedAway(plan, name))) return { ...selected, name }
  return selected.name === COMPUTED && selected.type ? { ...selected, name: COMPUTED } : resolve(plan, reference)
}

/** For DISTINCT and its kin. With the key of its row beside it, an encrypted field tells no more rows apart. */
export function refuseEncryptedRepeats(plan: Plan): void {
  const { columns, selection } = plan
  const selected = [...selection.columns]
  const owner = sourceSchemaOf(plan)
  const isSelected = (name: string) => selected.some(([, { sql }]) => sql === columns.get(name)?.sql)
  const hasKey = owner !== undefined && owner.primaryKey.length > 0 && owner.primaryKey.every(isSelected)
  const own = hasKey ? [...owner.columns.keys()].map((name) => columns.get(name)?.sql) : []
  for (const [name, { sql, type }] of selected)
    if (!own.includes(sql)) refuseEncrypted({ name, type }, 'find repeats of')
}

export function withWhere(plan: Plan, test: Sql): Plan {
  return { ...plan, where: [...plan.where, test] }
}

export function toOrdering(by: Subject, direction: 'asc' | 'desc', options?: { nulls: 'first' | 'last' }): Ordering {
  if (direction !== 'asc' && direction !== 'desc') throw badQuery("The direction of orderBy() is 'asc' or 'desc'.")
  refuseEncrypted(by, 'order by')
  const descending = direction === 'desc'
  if (options) checkOptions('orderBy()', options, ['nulls'])
  oneOf('nulls', options?.nulls, ['first', 'last'])
  return { by, descending, nullsFirst: options?.nulls ? options.nulls === 'first' : descending }
}

/** Reads the rows of a subquery, which has these columns. */
export function planOver(rows: Sql, columns: Expressions, rowOf?: Schema, alias = 'subquery'): Plan {
  const own = columnsUnder(alias, columns)
  // A fragment names a field by its column. If that were not here, PostgreSQL would take an outer query's.
  const renamed = new Map(
    [...own.values()]
      .toReversed()
      .flatMap(({ sql, columnName }) => (columnName && !own.has(columnName) ? [[columnName, sql] as const] : [])),
  )
  const list = sql.join([...renamed].map(([name, value]) => sql`${value} as ${raw(quote(name))}`))
  const beside = renamed.size > 0 ? sql` cross join lateral (select ${list}) as "kilonova columns"` : raw('')
  return startPlan(undefined, sql`${rows} as ${raw(quote(alias))}${beside}`, selecting(own, rowOf))
}
