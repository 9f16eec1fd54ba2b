// The methods of a query, and their types. What each does to the plan is in a file beside this.
import { inspect } from 'node:util'
import { KilonovaError, kindOf } from '../../base/error.ts'
import { checkOptions, oneOf, wholeNumber } from '../../base/options.ts'
import type { AssociationName, Flat, Held, MarkedRow, Row, TargetOf, UnmarkedRow } from '../schema/infer.ts'
import { linkOf } from '../schema/link.ts'
import { Schema } from '../schema/schema.ts'
import { asSql, quote, type Sql } from '../sql/sql.ts'
import { type Context, joined, keyIn, keysIn, picksIn, testIn } from './arguments.ts'
import { combined } from './combine.ts'
import type { Condition, Logic, NullTest, Operands, Operator, Test } from './condition.ts'
import type { Expr } from './expr/expr.ts'
import { refined, refuseOtherKey } from './of-parent.ts'
import { withMoreSelected, withoutSelected, withSelection } from './picks.ts'
import { ownerOf, type Plan, planFor, planOver, rowSchemaOf, schemaOf, toOrdering, withWhere } from './plan.ts'
import { foundRow, type RecursiveOptions, recursive } from './recursive.ts'
import { type OpenRow, openRow } from './refs.ts'
import { selectSql } from './select.ts'
import { subquerySql, withShared } from './subquery.ts'
import type { Term } from './term.ts'
import type {
  AlongPath,
  AssociationPath,
  CommonSchema,
  Joined,
  JoinOptions,
  Matching,
  Merged,
  Name,
  Prefixed,
  Reference,
  ResultOf,
  RowFilter,
  Selected,
  SelectedName,
  Source,
  Untaken,
  ValueAt,
} from './types.ts'

/** The row that a callback is given: each field as an expression, and each association as a query of its rows. */
export type Refs<S extends Schema, Columns = MarkedRow<S>> = { readonly [K in keyof Columns]: Expr<Columns[K]> } & {
  readonly [K in AssociationName<S>]: Query<TargetOf<S, K>>
}

type Testing<S extends Schema, Columns> = (row: Refs<S, Columns>) => Test | Logic<Columns> | Sql
type Keying<S extends Schema, Columns> = (row: Refs<S, Columns>) => Term | Sql | readonly (Term | Sql)[]
type On<S extends Schema, Alias extends string, Columns> = JoinOptions<Alias, Columns, Testing<S, Columns>>
type LateralOn<S extends Schema, Alias extends string, Columns> = { as: Alias; on?: On<S, Alias, Columns>['on'] }
type Combined<S extends Schema, T, Result> = Query<CommonSchema<S, T>, Result, Result>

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
  where(condition: Condition<Columns> | RowFilter<S> | Testing<S, Columns>): Query<S, Columns, Result>
  where(field: Name<Columns> | Sql, test: NullTest): Query<S, Columns, Result>
  where<Ref extends Name<Columns> | Sql, Op extends Operator>(
    field: Ref,
    operator: Op,
    value: NoInfer<Operands<ValueAt<Columns, Ref>>[Op]>,
  ): Query<S, Columns, Result>
  where(...condition: unknown[]): Query<S, Columns, Result> {
    return new Query(withWhere(this.#plan, testIn(CONTEXT, this.#plan, 'where', condition)))
  }

  /** Keeps the groups that match. A name may be one that was selected. */
  having(condition: Condition<Columns> | Testing<S, Columns>): Query<S, Columns, Result>
  having<K extends Exclude<SelectedName<S, Result>, keyof Columns>, Op extends Operator>(
    selected: K,
    operator: Op,
    value: NoInfer<Operands<Result[K & keyof Result]>[Op]>,
  ): Query<S, Columns, Result>
  having<Ref extends Reference<Columns>, Op extends Operator>(
    field: Ref,
    operator: Op,
    value: NoInfer<Operands<ValueAt<Columns, Ref>>[Op]>,
  ): Query<S, Columns, Result>
  having(...condition: unknown[]): Query<S, Columns, Result> {
    return this.#with({ having: [...this.#plan.having, testIn(CONTEXT, this.#plan, 'having', condition)] })
  }

  /** Narrows the result to these fields, or to named fields, aggregates, expressions and fragments. Call it before `preload`. */
  select<K extends Name<Columns>>(...fields: [K, ...K[]]): Query<S, Columns, Flat<Pick<UnmarkedRow<Columns>, K>>>
  select<const Picks extends Record<string, Reference<Columns>>>(
    picks: Picks | ((row: Refs<S, Columns>) => Picks),
  ): Query<S, Columns, Selected<Columns, Picks>>
  select(...picks: unknown[]): unknown {
    return new Query(withSelection(this.#plan, picksIn(CONTEXT, this.#plan, picks)))
  }

  /** Adds to what is selected, which at first is every column. */
  selectAlso<const Picks extends Record<string, Reference<Columns>>>(
    picks:
      | (Picks & Untaken<Picks, keyof Result | AssociationName<S>>)
      | ((row: Refs<S, Columns>) => Picks & Untaken<Picks, keyof Result | AssociationName<S>>),
  ): Query<S, Columns, Flat<Result & Selected<Columns, Picks>>> {
    return new Query(withMoreSelected(this.#plan, picksIn(CONTEXT, this.#plan, [picks])))
  }

  /** Leaves these out of what is selected. */
  omit<K extends SelectedName<S, Result>>(...fields: [K, ...K[]]): Query<S, Columns, Flat<Omit<Result, K>>> {
    return new Query(withoutSelected(this.#plan, fields))
  }

  /**
   * Repeated calls break ties. Nulls sort last ascending and first descending, unless told. A name may
   * be one that was selected.
   */
  orderBy(
    field: Reference<Columns> | SelectedName<S, Result> | ((row: Refs<S, Columns>) => Term | Sql),
    direction: 'asc' | 'desc' = 'asc',
    options?: { nulls: 'first' | 'last' },
  ): Query<S, Columns, Result> {
    const ordering = toOrdering(keyIn(CONTEXT, this.#plan, field), direction, options)
    return this.#with({ orderBy: [...this.#plan.orderBy, ordering] })
  }

  /** A name may be one that was selected. */
  groupBy(
    ...fields: (Name<Columns> | SelectedName<S, Result> | Sql | Keying<S, Columns>)[]
  ): Query<S, Columns, Result> {
    return this.#with({ groupBy: [...this.#plan.groupBy, ...keysIn(CONTEXT, this.#plan, fields)] })
  }

  limit(count: number): Query<S, Columns, Result> {
    return this.#with({ limit: wholeNumber('limit', count, 0) })
  }

  offset(count: number): Query<S, Columns, Result> {
    return this.#with({ offset: wholeNumber('offset', count, 0) })
  }

  /** Drops repeated rows; or, given fields, keeps the first row for each of their values. */
  distinct(...on: (Name<Columns> | SelectedName<S, Result> | Sql | Keying<S, Columns>)[]): Query<S, Columns, Result> {
    return this.#with({ distinct: keysIn(CONTEXT, this.#plan, on) })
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
    return this.#with({ lock: ` for ${strength} of ${quote(schemaOf(this.#plan, 'lock()').name)}${waiting}` })
  }

  /**
   * Joins an association, a path of them such as `author.company`, a schema or a query, whose fields can then be named as
   * `name.field`. A callback that gives a query makes it a lateral join.
   */
  join<K extends AssociationName<S>>(
    association: K,
  ): Query<S, Columns & Prefixed<K, MarkedRow<TargetOf<S, K>>, never>, Result>
  join<Path extends `${string}.${string}`>(
    associations: Path extends AssociationPath<S, Path> ? Path : AssociationPath<S, Path>,
  ): Query<S, Columns & AlongPath<S, Path, never>, Result>
  join<T extends Source, Alias extends string>(
    lateral: (row: Refs<S, Columns>) => T,
    options: LateralOn<S, Alias, Columns & Prefixed<Alias, Joined<T>, never>>,
  ): Query<S, Columns & Prefixed<Alias, Joined<T>, never>, Result>
  join<T extends Source, Alias extends string>(
    source: T,
    options: On<S, Alias, Columns & Prefixed<Alias, Joined<T>, never>>,
  ): Query<S, Columns & Prefixed<Alias, Joined<T>, never>, Result>
  join(source: unknown, options?: { as: string; on?: object }): unknown {
    return new Query(joined(CONTEXT, this.#plan, 'join', source, options))
  }

  /** As `join`, but keeps rows with no match, for which the joined fields are null. */
  leftJoin<K extends AssociationName<S>>(
    association: K,
  ): Query<S, Columns & Prefixed<K, MarkedRow<TargetOf<S, K>>, null>, Result>
  leftJoin<Path extends `${string}.${string}`>(
    associations: Path extends AssociationPath<S, Path> ? Path : AssociationPath<S, Path>,
  ): Query<S, Columns & AlongPath<S, Path, null>, Result>
  leftJoin<T extends Source, Alias extends string>(
    lateral: (row: Refs<S, Columns>) => T,
    options: LateralOn<S, Alias, Columns & Prefixed<Alias, Joined<T>, null>>,
  ): Query<S, Columns & Prefixed<Alias, Joined<T>, null>, Result>
  leftJoin<T extends Source, Alias extends string>(
    source: T,
    options: On<S, Alias, Columns & Prefixed<Alias, Joined<T>, null>>,
  ): Query<S, Columns & Prefixed<Alias, Joined<T>, null>, Result>
  leftJoin(source: unknown, options?: { as: string; on?: object }): unknown {
    return new Query(joined(CONTEXT, this.#plan, 'left join', source, options))
  }

  /** The rows of either query, each once. Columns are matched by name. Later calls apply to the whole result. */
  union<T extends Source>(other: T & Matching<Result, T>): Combined<S, T, Merged<Result, T>> {
    return new Query(combined(this.#plan, 'union', planOf(other)))
  }

  /** As `union`, but keeps repeated rows. */
  unionAll<T extends Source>(other: T & Matching<Result, T>): Combined<S, T, Merged<Result, T>> {
    return new Query(combined(this.#plan, 'unionAll', planOf(other)))
  }

  /** The rows that the other query has too, each once. */
  intersect<T extends Source>(other: T & Matching<Result, T>): Combined<S, T, Result> {
    return new Query(combined(this.#plan, 'intersect', planOf(other)))
  }

  /** The rows that the other query lacks, each once. */
  except<T extends Source>(other: T & Matching<Result, T>): Combined<S, T, Result> {
    return new Query(combined(this.#plan, 'except', planOf(other)))
  }

  /** These rows, the rows that `step` finds from each, and so on: a recursive CTE. */
  recursive<T extends Source, Depth extends string = never>(
    step: (row: Refs<S, Result>) => T & Matching<Result, T>,
    options: RecursiveOptions<keyof Result & string, Depth> = {},
  ): Combined<S, T, Flat<Merged<Result, T> & Record<Depth, number>>> {
    const { row, bind } = refsOf(foundRow(this.#plan))
    return new Query(recursive(this.#plan, planOf(step(row as never)), bind, options))
  }

  /** Computes each of these subqueries once, as a CTE, however often this query uses it. Call it after those uses. */
  with(...subqueries: [Source, ...Source[]]): Query<S, Columns, Result> {
    return new Query(withShared(this.#plan, subqueries.map(planOf)))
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
    return subquerySql(this.#plan)
  }

  [inspect.custom](): unknown {
    return this.toSql()
  }

  #with(changes: Partial<Plan>): Query<S, Columns, Result> {
    return new Query({ ...this.#plan, ...changes })
  }
}

export const refsOf = (plan: Plan): OpenRow => openRow(plan, (linked) => new Query(linked))

const CONTEXT: Context = { refsOf, planOf }

export function withPreloads(plan: Plan, spec: unknown): Plan {
  const schema = rowSchemaOf(plan, 'preload()')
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
  const { preloads, hasCombined } = plan
  const rowOf = preloads.size > 0 ? ownerOf(plan) : undefined
  for (const name of preloads.keys()) refuseOtherKey(plan, name)
  return new Query({ ...planOver(subquerySql(plan), plan.selection.columns, rowOf), preloads, hasCombined })
}
