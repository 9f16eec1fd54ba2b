import { inspect } from 'node:util'
import { KilonovaError, kindOf } from '../../base/error.ts'
import { checkOptions, oneOf, wholeNumber } from '../../base/options.ts'
import type { AssociationName, Flat, Held, MarkedRow, Row, TargetOf, UnmarkedRow } from '../schema/infer.ts'
import { linkOf } from '../schema/link.ts'
import { Schema } from '../schema/schema.ts'
import { asSql, quote, Sql, sql } from '../sql/sql.ts'
import { compare } from './comparison.ts'
import { type Condition, combine, type NullTest, type Operands, type Operator, toTest } from './condition.ts'
import { columnsUnder, selecting } from './expression.ts'
import { refined } from './of-parent.ts'
import {
  type JoinKind,
  type Plan,
  planFor,
  resolve,
  schemaOf,
  startPlan,
  withAssociationJoin,
  withJoin,
  withKeyOf,
  withWhere,
} from './plan.ts'
import { selectSql } from './select.ts'
import type { JoinOptions, Name, Prefixed, Reference, Selected, ValueAt } from './types.ts'

/** A schema, which stands for all its rows, or a query. */
export type Source = Schema | { readonly '~schema': Schema; readonly '~columns': unknown; readonly '~result': unknown }
export type SchemaOf<T> = T extends Schema ? T : T extends { '~schema': infer S extends Schema } ? S : never
export type ColumnsOf<T> = T extends Schema ? Row<T> : T extends { '~columns': infer Columns } ? Columns : never
export type ResultOf<T> = T extends Schema ? Row<T> : T extends { '~result': infer Result } ? Result : never
/** Lets code that is generic in its schema filter by a part of a row. The key keeps a subquery's empty row from taking anything. */
type RowFilter<S extends Schema> = Partial<Row<S>> & { '~row'?: never }
type Joined<T> = T extends Schema ? MarkedRow<T> : ResultOf<T>

/** Associations to load: `true`, their own associations in turn, or a function that refines their query. */
export type Preloads<S extends Schema> = {
  readonly [K in AssociationName<S>]?: true | Preloads<TargetOf<S, K>> | ((query: Query<TargetOf<S, K>>) => Source)
}

type LoadedItem<S extends Schema, Spec> = Spec extends true
  ? Row<S>
  : Spec extends (query: never) => infer Q
    ? ResultOf<Q>
    : Flat<Row<S> & Loaded<S, Spec>>

/** The properties that preloading adds to a row. */
export type Loaded<S extends Schema, Spec> = [Spec] extends [string]
  ? { [K in Spec]: Held<S, K, Row<TargetOf<S, K>>> }
  : {
      -readonly [K in keyof Spec]: K extends AssociationName<S>
        ? Held<S, K, LoadedItem<TargetOf<S, K>, Spec[K]>, Spec[K] extends (query: never) => unknown ? null : never>
        : never
    }

const LOCKS = ['update', 'no key update', 'share', 'key share'] as const

/** Reads the plan of a query, or makes one for a schema. */
export let planOf: (source: unknown) => Plan

/** An immutable query: each method returns a new one. Only a repo runs it. */
export class Query<S extends Schema = Schema, Columns = MarkedRow<S>, Result = Row<S>> {
  declare readonly '~schema': S
  declare readonly '~columns': Columns
  declare readonly '~result': Result
  readonly #plan: Plan

  static {
    planOf = (source) => {
      if (source instanceof Query) return source.#plan
      if (source instanceof Schema) return planFor(source)
      throw new KilonovaError('KN_BAD_QUERY', `Expected a schema or a query, but got ${kindOf(source)}.`)
    }
  }

  /** @internal */
  constructor(plan: Plan) {
    this.#plan = plan
  }

  /** Keeps the rows that match. Repeated calls must all hold. */
  where(condition: Condition<Columns> | RowFilter<S>): Query<S, Columns, Result>
  where(field: Name<Columns> | Sql, test: NullTest): Query<S, Columns, Result>
  where<Ref extends Name<Columns> | Sql, Op extends Operator>(
    field: Ref,
    operator: Op,
    value: NoInfer<Operands<ValueAt<Columns, Ref>>[Op]>,
  ): Query<S, Columns, Result>
  where(...condition: unknown[]): Query<S, Columns, Result> {
    return new Query(withWhere(this.#plan, this.#test(condition)))
  }

  /** Keeps the groups that match. */
  having(condition: Condition<Columns>): Query<S, Columns, Result>
  having<Ref extends Reference<Columns>, Op extends Operator>(
    field: Ref,
    operator: Op,
    value: NoInfer<Operands<ValueAt<Columns, Ref>>[Op]>,
  ): Query<S, Columns, Result>
  having(...condition: unknown[]): Query<S, Columns, Result> {
    return this.#with({ having: [...this.#plan.having, this.#test(condition)] })
  }

  /** Narrows the result to these fields, or to named fields, aggregates and fragments. Call it before `preload`. */
  select<K extends Name<Columns>>(...fields: [K, ...K[]]): Query<S, Columns, Flat<Pick<UnmarkedRow<Columns>, K>>>
  select<const Picks extends Record<string, Reference<Columns>>>(
    picks: Picks,
  ): Query<S, Columns, Selected<Columns, Picks>>
  select(...picks: (string | object)[]): unknown {
    const entries = picks.flatMap((pick): [string, unknown][] =>
      typeof pick === 'string' ? [[pick, pick]] : Object.entries(pick),
    )
    if (entries.length === 0) throw new KilonovaError('KN_BAD_QUERY', 'select() needs at least one field.')
    return this.#with({
      selection: selecting(new Map(entries.map(([name, reference]) => [name, resolve(this.#plan, reference)]))),
    })
  }

  /** Repeated calls break ties. Nulls sort last ascending and first descending, unless told. */
  orderBy(
    field: Reference<Columns>,
    direction: 'asc' | 'desc' = 'asc',
    options?: { nulls: 'first' | 'last' },
  ): Query<S, Columns, Result> {
    if (direction !== 'asc' && direction !== 'desc')
      throw new KilonovaError('KN_BAD_QUERY', "The direction of orderBy() is 'asc' or 'desc'.")
    const descending = direction === 'desc'
    if (options) checkOptions('orderBy()', options, ['nulls'])
    oneOf('nulls', options?.nulls, ['first', 'last'])
    const ordering = {
      by: resolve(this.#plan, field),
      descending,
      nullsFirst: options?.nulls ? options.nulls === 'first' : descending,
    }
    return this.#with({ orderBy: [...this.#plan.orderBy, ordering] })
  }

  groupBy(...fields: (Name<Columns> | Sql)[]): Query<S, Columns, Result> {
    return this.#with({ groupBy: [...this.#plan.groupBy, ...fields.map((field) => resolve(this.#plan, field).sql)] })
  }

  limit(count: number): Query<S, Columns, Result> {
    return this.#with({ limit: wholeNumber('limit', count, 0) })
  }

  offset(count: number): Query<S, Columns, Result> {
    return this.#with({ offset: wholeNumber('offset', count, 0) })
  }

  /** Drops repeated rows; or, given fields, keeps the first row for each of their values. */
  distinct(...on: (Name<Columns> | Sql)[]): Query<S, Columns, Result> {
    return this.#with({ distinct: on.map((field) => resolve(this.#plan, field).sql) })
  }

  /** Locks the schema's rows until the transaction ends. `ifLocked` says what to do in place of waiting. */
  lock(
    strength: (typeof LOCKS)[number] = 'update',
    options?: { ifLocked: 'skip' | 'fail' },
  ): Query<S, Columns, Result> {
    if (!LOCKS.includes(strength))
      throw new KilonovaError('KN_BAD_QUERY', `The strength of lock() is one of: ${LOCKS.join(', ')}.`)
    if (options) checkOptions('lock()', options, ['ifLocked'])
    oneOf('ifLocked', options?.ifLocked, ['skip', 'fail'])
    const waiting = !options?.ifLocked ? '' : options.ifLocked === 'skip' ? ' skip locked' : ' nowait'
    return this.#with({ lock: ` for ${strength} of ${quote(schemaOf(this.#plan, 'lock()').table)}${waiting}` })
  }

  /** Joins an association, a schema or a query, whose fields can then be named as `name.field`. */
  join<K extends AssociationName<S>>(
    association: K,
  ): Query<S, Columns & Prefixed<K, MarkedRow<TargetOf<S, K>>, never>, Result>
  join<T extends Source, Alias extends string>(
    source: T,
    options: JoinOptions<Alias, Columns & Prefixed<Alias, Joined<T>, never>>,
  ): Query<S, Columns & Prefixed<Alias, Joined<T>, never>, Result>
  join(source: unknown, options?: { as: string; on: object }): unknown {
    return this.#join('join', source, options)
  }

  /** As `join`, but keeps rows with no match, for which the joined fields are null. */
  leftJoin<K extends AssociationName<S>>(
    association: K,
  ): Query<S, Columns & Prefixed<K, MarkedRow<TargetOf<S, K>>, null>, Result>
  leftJoin<T extends Source, Alias extends string>(
    source: T,
    options: JoinOptions<Alias, Columns & Prefixed<Alias, Joined<T>, null>>,
  ): Query<S, Columns & Prefixed<Alias, Joined<T>, null>, Result>
  leftJoin(source: unknown, options?: { as: string; on: object }): unknown {
    return this.#join('left join', source, options)
  }

  /** Loads associations into the rows, with one more query for each. */
  preload<K extends AssociationName<S>>(...names: [K, ...K[]]): Query<S, Columns, Flat<Result & Loaded<S, K>>>
  preload<const Spec extends Preloads<S>>(
    spec: Spec & object & Record<Exclude<keyof Spec, AssociationName<S>>, never>,
  ): Query<S, Columns, Flat<Result & Loaded<S, Spec>>>
  preload(...specs: unknown[]): unknown {
    return new Query(specs.reduce<Plan>(withPreloads, this.#plan))
  }

  /** The text and parameters that would be sent, with redacted values hidden. */
  toSql(): ReturnType<Sql['toSql']> {
    return selectSql(this.#plan).toSql()
  }

  [asSql](): Sql {
    return sql`(${selectSql(this.#plan)})`
  }

  [inspect.custom](): unknown {
    return this.toSql()
  }

  #with(changes: Partial<Plan>): Query<S, Columns, Result> {
    return new Query({ ...this.#plan, ...changes })
  }

  #test(condition: unknown[]): Sql {
    const [first, operator, value] = condition
    return condition.length === 1
      ? toTest(first, (reference) => resolve(this.#plan, reference))
      : compare(resolve(this.#plan, first), operator, value)
  }

  #join(kind: JoinKind, source: unknown, options: { as: string; on: object } | undefined): Query {
    if (options)
      checkOptions(
        typeof source === 'string' ? 'Joining an association' : 'join()',
        options,
        typeof source === 'string' ? [] : ['as', 'on'],
      )
    if (typeof source === 'string') return new Query(withAssociationJoin(this.#plan, kind, source))
    const { as, on } = options ?? {}
    if (!as || !on || (!(on instanceof Sql) && Object.keys(on).length === 0)) {
      throw new KilonovaError(
        'KN_BAD_QUERY',
        "Joining a schema or a query needs { as: 'name', on: { 'name.field': 'field' } }.",
      )
    }
    const other = planOf(source)
    const pairs = (plan: Plan) =>
      Object.entries(on).map(([left, right]) => sql`${resolve(plan, left).sql} = ${resolve(plan, right).sql}`)
    const rows = source instanceof Schema ? other.source : sql`${source}`
    const joined = withJoin(this.#plan, kind, rows, as, other.selection.columns, (plan) =>
      on instanceof Sql ? sql`(${on})` : combine('and', pairs(plan)),
    )
    return new Query(source instanceof Schema ? withKeyOf(joined, source, as, Object.entries(on).flat()) : joined)
  }
}

export function withPreloads(plan: Plan, spec: unknown): Plan {
  const schema = schemaOf(plan, 'preload()')
  const preloads = new Map(plan.preloads)
  for (const [name, inner] of typeof spec === 'string' ? [[spec, true] as const] : Object.entries(spec as object)) {
    const link = linkOf(schema, name)
    const child = preloads.get(name) ?? planFor(link.target)
    if (inner === undefined || inner === false) continue
    preloads.set(
      name,
      inner === true
        ? child
        : typeof inner === 'function'
          ? refined(link, child, (given) => planOf(inner(new Query(given))))
          : withPreloads(child, inner),
    )
  }
  return { ...plan, preloads }
}

/** Starts a query on a schema's rows, or on the rows of another query. */
export function from<S extends Schema>(schema: S): Query<S>
export function from<T extends Source>(subquery: T): Query<Schema<Record<never, never>>, ResultOf<T>, ResultOf<T>>
export function from(source: Source): unknown {
  const plan = planOf(source)
  if (source instanceof Schema) return new Query(plan)
  return new Query(
    startPlan(undefined, sql`${source} as "subquery"`, selecting(columnsUnder('subquery', plan.selection.columns))),
  )
}
