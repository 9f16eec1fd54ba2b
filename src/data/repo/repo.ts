import { KilonovaError } from '../../base/error.ts'
import { checkOptions } from '../../base/options.ts'
import { type Failed, type Result, type Succeeded, toResult } from '../../base/result.ts'
import { serverOf } from '../../contracts/destinations.ts'
import { type RepoLink, repoLink } from '../../contracts/repo-link.ts'
import { checkPreloaded } from '../changeset/associations.ts'
import { type AnyChangeset, Changeset, stateOf } from '../changeset/changeset.ts'
import { change } from '../changeset/start.ts'
import type { ChangeState } from '../changeset/state.ts'
import type { DataRow } from '../driver/driver.ts'
import type { Multi, MultiResult, SavedRow } from '../multi.ts'
import { copyRow } from '../query/as-loaded.ts'
import type { Filter } from '../query/condition.ts'
import { planFor } from '../query/plan.ts'
import { type Loaded, type Preloads, planOf, type Refs, withPreloads } from '../query/query.ts'
import { countSql, forCounting, selectSql } from '../query/select.ts'
import type { ColumnsOf, ResultOf, SchemaOf, Source } from '../query/types.ts'
import type { AssociationName, ColumnName, Flat, Insert, Key, Row } from '../schema/infer.ts'
import { Schema } from '../schema/schema.ts'
import { Sql, sql } from '../sql/sql.ts'
import type { Changes } from './changes.ts'
import {
  type ConditionalOnConflict,
  maySkip,
  type OnConflict,
  type ReplaceOnConflict,
  type SkipOnConflict,
} from './conflict.ts'
import { readingBack, refuseWiping } from './encrypted-writes.ts'
import { type FindOptions, type Found, findOrCreate } from './find-or-create.ts'
import { type CallOptions, Gateway } from './gateway.ts'
import { type RepoOptions, refuseEmbedded, resolveRepoSettings } from './options.ts'
import {
  type CursorOptions,
  type CursorPage,
  type Page,
  type PageOptions,
  paginate,
  paginateByCursor,
} from './paginate.ts'
import { preloadRows } from './preload.ts'
import { readAll, readBy, readByKey, readOne } from './read.ts'
import { refuseWrite, runRaw } from './read-only.ts'
import type { Returned, Returning } from './returning.ts'
import { runMulti } from './run-multi.ts'
import { save } from './save.ts'
import { type StreamOptions, streamRows } from './stream.ts'
import { rollBack, runEffect, type TransactionOptions, transaction } from './transaction.ts'
import { refuseEditsInPlace, refuseInnerRows } from './unsaved.ts'
import { deleteAll, insertAll, updateAll } from './write-many.ts'
import { deleteRow, type InsertOptions, refuseForeignRow } from './write-row.ts'

type Saved<C> = Promise<Result<SavedRow<C>, C>>
type NameIn<C> = C extends { '~schema': infer S extends Schema } ? ColumnName<S> : never
type SchemaIn<C> = C extends { '~schema': infer S extends Schema } ? S : never
type Upserted<C> =
  { ok: true; skipped: false; value: SavedRow<C> } | { ok: true; skipped: true; value: null } | { ok: false; error: C }
/** The callback's own failure, or that of a write inside it. */
type RolledBack<T> = [Failed<T>] extends [never] ? unknown : Failed<T> | AnyChangeset
type WithLoaded<Rows, Added> = Rows extends readonly (infer Item)[]
  ? Flat<Item & Added>[]
  : Rows extends null
    ? null
    : Flat<Rows & Added>

const CALL_OPTIONS = ['signal', 'timeoutMs']
const INSERT_OPTIONS = ['onConflict', ...CALL_OPTIONS]
const WRITE_OPTIONS = ['returning', ...CALL_OPTIONS]
const INSERT_ALL_OPTIONS = ['onConflict', ...WRITE_OPTIONS]
const FIND_OPTIONS = ['by', ...CALL_OPTIONS]

function checkCall<T extends object>(method: string, options: T | undefined, known = CALL_OPTIONS): T | undefined {
  if (options) checkOptions<Record<string, unknown>>(`${method}()`, options as never, known)
  return options
}

/** The gateway behind a repo, for migrations, tracing and the test sandbox. */
export let gatewayOf: (repo: object) => Gateway

/**
 * The only thing that talks to the database. Outcomes that users cause are values; mistakes and broken connections
 * throw a `KilonovaError`. Rows leave as `never`, which stands for the type that each signature infers for them.
 */
export class Repo {
  readonly #gateway: Gateway

  static {
    gatewayOf = (repo) => {
      if (repo instanceof Repo) return repo.#gateway
      throw new KilonovaError('KN_BAD_OPTION', 'Expected a repo made by createRepo().')
    }
  }

  /** @internal */
  constructor(options: RepoOptions) {
    this.#gateway = new Gateway(resolveRepoSettings(options))
  }

  /** @internal */
  get [repoLink](): RepoLink {
    const gateway = this.#gateway
    return {
      embedded: !gateway.settings.url,
      database: /^[^/]+\/\/[^/]*\/([^/?@]+)(?:\?[^@]*)?$/.exec(gateway.settings.url?.reveal() ?? '')?.[1],
      server: serverOf(gateway.settings.url?.reveal() ?? ''),
      checkForProduction: () => refuseEmbedded(gateway.settings),
      observe(wrap) {
        gateway.observer = wrap
      },
    }
  }

  /** Runs one statement and returns its rows. */
  async query<T = Record<string, unknown>>(
    statement: Sql<T> | Sql,
    options?: CallOptions,
  ): Promise<(unknown extends T ? Record<string, unknown> : T)[]> {
    checkCall('query', options)
    if (!(statement instanceof Sql))
      throw new KilonovaError('KN_BAD_QUERY', 'query() takes sql`…`, which keeps values apart from the text.')
    return (await runRaw(this.#gateway, statement, options)).rows as never
  }

  async all<T extends Source>(source: T, options?: CallOptions): Promise<ResultOf<T>[]> {
    checkCall('all', options)
    return (await readAll(this.#gateway, planOf(source), options)) as never
  }

  /** The only row, or `null`. Several are an error. */
  async one<T extends Source>(source: T, options?: CallOptions): Promise<ResultOf<T> | null> {
    checkCall('one', options)
    return (await readOne(this.#gateway, planOf(source), options)) as never
  }

  /** The row with this primary key, or `null`: also for a key that no row could have, such as `'abc'`. */
  async get<T extends Source>(source: T, key: Key<SchemaOf<T>>, options?: CallOptions): Promise<ResultOf<T> | null> {
    checkCall('get', options)
    return (await readByKey(this.#gateway, planOf(source), key, options)) as never
  }

  /** The only row with these values, or `null`. */
  async getBy<T extends Source>(
    source: T,
    filter: NoInfer<Filter<ColumnsOf<T>>>,
    options?: CallOptions,
  ): Promise<ResultOf<T> | null> {
    checkCall('getBy', options)
    if (Object.getOwnPropertyNames(filter ?? {}).length === 0)
      throw new KilonovaError('KN_BAD_QUERY', 'getBy() needs at least one field to match.')
    return (await readBy(this.#gateway, planOf(source), filter, options)) as never
  }

  async count(source: Source, options?: CallOptions): Promise<number> {
    checkCall('count', options)
    return Number((await this.#gateway.run(countSql(planOf(source)), options)).rows[0]?.count)
  }

  async exists(source: Source, options?: CallOptions): Promise<boolean> {
    checkCall('exists', options)
    return (
      (await this.#gateway.run(sql`select exists (${selectSql(forCounting(planOf(source)))})`, options)).rows[0]
        ?.exists === true
    )
  }

  /** Copies of a row or rows, with associations loaded at one query each. */
  async preload<
    S extends Schema,
    Rows extends Partial<Row<S>> | readonly Partial<Row<S>>[] | null,
    const Spec extends AssociationName<S> | Preloads<S>,
  >(schema: S, rows: Rows, spec: Spec, options?: CallOptions): Promise<WithLoaded<Rows, Loaded<S, Spec>>> {
    checkCall('preload', options)
    const copies = (rows === null ? [] : Array.isArray(rows) ? rows : [rows]).map(copyRow)
    await preloadRows(this.#gateway, withPreloads(planFor(schema), spec), copies, options)
    return (Array.isArray(rows) ? copies : (copies[0] ?? null)) as never
  }

  /** One numbered page, and how many there are. A bad `page` or `size` is a `KN_BAD_REQUEST`, which an app answers with 400. */
  async paginate<T extends Source>(source: T, options: PageOptions = {}): Promise<Page<ResultOf<T>>> {
    return (await paginate(this.#gateway, planOf(source), options)) as never
  }

  /** The page after a cursor. It stays quick deep into a list, and repeats no row when others are added. */
  async paginateByCursor<T extends Source>(source: T, options: CursorOptions = {}): Promise<CursorPage<ResultOf<T>>> {
    return (await paginateByCursor(this.#gateway, planOf(source), options)) as never
  }

  /** Every row, with only one batch in memory. Read it with `for await`. */
  stream<T extends Source>(source: T, options: StreamOptions = {}): AsyncGenerator<ResultOf<T>, void> {
    return streamRows(this.#gateway, planOf(source), options) as never
  }

  insert<C extends AnyChangeset>(
    changeset: C,
    options: CallOptions & { onConflict: SkipOnConflict<NameIn<C>> | ConditionalOnConflict<NameIn<C>, SchemaIn<C>> },
  ): Promise<Upserted<C>>
  insert<C extends AnyChangeset>(
    changeset: C,
    options?: CallOptions & { onConflict?: ReplaceOnConflict<NameIn<C>, SchemaIn<C>> },
  ): Saved<C>
  insert(changeset: AnyChangeset, given?: object): Promise<unknown> {
    const options: InsertOptions | undefined = given
    const written = this.#write('insert', changeset, options)
    if (!maySkip(options?.onConflict)) return written
    return written.then((result) => (result.ok ? { ...result, skipped: result.value === null } : result))
  }

  /** Writes only the columns that changed, and nothing if none did. */
  update<C extends AnyChangeset>(changeset: C, options?: CallOptions): Saved<C> {
    return this.#write('update', changeset, options) as never
  }

  delete<S extends Schema>(
    schema: S,
    row: NoInfer<Partial<Row<S>>>,
    options?: CallOptions,
  ): Promise<Result<Row<S>, Changeset<S>>>
  delete<C extends AnyChangeset>(changeset: C, options?: CallOptions): Saved<C>
  async delete(target: Schema | AnyChangeset, second?: object, third?: CallOptions): Promise<unknown> {
    return target instanceof Schema
      ? this.#write('delete', change(target, second as never), third)
      : this.#write('delete', target, second)
  }

  /**
   * The row that has the changeset's values in the fields `by`, or else a new one. It is safe when several callers race.
   * The changeset must be valid either way, and a row that is found is not changed.
   */
  findOrCreate<C extends AnyChangeset>(
    changeset: C,
    options: FindOptions<NameIn<C>>,
  ): Promise<{ ok: true; created: boolean; value: SavedRow<C> } | { ok: false; error: C }> {
    const found = this.#find('findOrCreate', [changeset], options)
    return found.then((result) => (result.ok ? { ok: true, ...result.value[0] } : result)) as never
  }

  /** As `findOrCreate`, all or none. It gives one row for each distinct key, in the order of the list. */
  findOrCreateAll<C extends AnyChangeset>(
    changesets: readonly C[],
    options: FindOptions<NameIn<C>>,
  ): Promise<Result<SavedRow<C>[], C>> {
    const found = this.#find('findOrCreateAll', changesets, options)
    return found.then((result) =>
      result.ok ? { ok: true, value: result.value.map(({ value }) => value) } : result,
    ) as never
  }

  /**
   * Inserts any number of rows, all or none. It checks types but runs no validations. Gives how many were written, or with
   * `returning` those rows.
   */
  insertAll<S extends Schema, const Fields extends Returning<S>>(
    schema: S,
    rows: readonly NoInfer<Insert<S>>[],
    options: CallOptions & { onConflict?: NoInfer<OnConflict<ColumnName<S>, S>>; returning: Fields },
  ): Promise<Returned<S, Fields>>
  insertAll<S extends Schema>(
    schema: S,
    rows: readonly NoInfer<Insert<S>>[],
    options?: CallOptions & { onConflict?: NoInfer<OnConflict<ColumnName<S>, S>> },
  ): Promise<number>
  insertAll(schema: Schema, rows: readonly DataRow[], options?: object): Promise<unknown> {
    return this.#guard(() =>
      insertAll(this.#gateway, schema, rows, checkCall('insertAll', options, INSERT_ALL_OPTIONS)),
    )
  }

  /**
   * Gives how many rows changed, or with `returning` those rows. A value may be an expression:
   * `{ views: (post) => post.views.plus(1) }`.
   */
  updateAll<T extends Source, const Fields extends Returning<SchemaOf<T>>>(
    source: T,
    changes: NoInfer<Changes<SchemaOf<T>, [row: Refs<SchemaOf<T>>]>>,
    options: CallOptions & { returning: Fields },
  ): Promise<Returned<SchemaOf<T>, Fields>>
  updateAll<T extends Source>(
    source: T,
    changes: NoInfer<Changes<SchemaOf<T>, [row: Refs<SchemaOf<T>>]>>,
    options?: CallOptions,
  ): Promise<number>
  updateAll(source: Source, changes: DataRow, options?: CallOptions): Promise<unknown> {
    return this.#guard(() =>
      updateAll(this.#gateway, planOf(source), changes, checkCall('updateAll', options, WRITE_OPTIONS)),
    )
  }

  /** Gives how many rows were deleted, or with `returning` those rows. */
  deleteAll<T extends Source, const Fields extends Returning<SchemaOf<T>>>(
    source: T,
    options: CallOptions & { returning: Fields },
  ): Promise<Returned<SchemaOf<T>, Fields>>
  deleteAll(source: Source, options?: CallOptions): Promise<number>
  deleteAll(source: Source, options?: CallOptions): Promise<unknown> {
    return this.#guard(() => deleteAll(this.#gateway, planOf(source), checkCall('deleteAll', options, WRITE_OPTIONS)))
  }

  /**
   * Calls on this repo inside `work` join the transaction. A throw rolls it back and is thrown on. Any failed write,
   * even one that was ignored, rolls it back and is the result's `error`. A result that `work` returns is the
   * transaction's own, so `{ ok: false, error }` rolls back too. Nested, it is a savepoint.
   */
  transaction<T>(
    work: () => T | PromiseLike<T>,
    options?: TransactionOptions,
  ): Promise<Result<Succeeded<T>, RolledBack<T>>> {
    return transaction<unknown>(this.#gateway, work, options, toResult) as never
  }

  /** Leaves the surrounding transaction, which then gives `{ ok: false, error }`. */
  rollback(error: unknown): never {
    return rollBack(this.#gateway, error)
  }

  /** Runs `effect` once the outermost transaction has committed, and never if it does not. Outside one, runs it now. */
  afterCommit(effect: () => unknown): void {
    if (!this.#gateway.scope?.defer(effect)) void runEffect(this.#gateway, effect)
  }

  multi<Results, Failures>(
    multi: Multi<Results, Failures>,
    options?: TransactionOptions,
  ): Promise<MultiResult<Results, Failures>> {
    const write = (action: 'insert' | 'update' | 'delete', changeset: unknown) =>
      this.#write(action, changeset as AnyChangeset)
    return this.#track(() => runMulti(this.#gateway, multi.steps, write, options)) as never
  }

  /** Lets running statements finish, and closes the database. */
  close(): Promise<void> {
    return this.#gateway.close()
  }

  #write(
    action: 'insert' | 'update' | 'delete',
    changeset: AnyChangeset,
    options?: InsertOptions,
  ): Promise<Result<DataRow | null, AnyChangeset>> {
    return this.#guard(async () => {
      const gateway = this.#gateway
      const state = stateOf(changeset)
      checkCall(action, options, action === 'insert' ? INSERT_OPTIONS : undefined)
      if (action === 'insert') refuseInnerRows(state.schema, state.data, state)
      else refuseForeignRow(state)
      if (action === 'update') refuseEditsInPlace(state)
      if (action === 'update') checkPreloaded(state)
      let error = changeset
      if (changeset.valid) {
        const { schema, data, changes } = state
        const isGiven = (name: string) => changes.has(name) || data[name] !== undefined
        if (options?.onConflict) refuseWiping(schema, options.onConflict, isGiven)
        const unseen = schema.encrypted.filter((name) => options?.onConflict || (action !== 'insert' && !isGiven(name)))
        const written = await readingBack<DataRow | null, ChangeState>(gateway, unseen, () =>
          action === 'delete' ? deleteRow(gateway, state, options) : save(gateway, state, action, options),
        )
        if (written.ok) return written
        error = new Changeset(written.error)
      }
      gateway.scope?.failWrite(error)
      return { ok: false, error }
    })
  }

  #find(
    method: string,
    changesets: readonly AnyChangeset[],
    options: FindOptions,
  ): Promise<Result<Found[], AnyChangeset>> {
    return this.#guard(async () => {
      checkCall(method, options, FIND_OPTIONS)
      if (!Array.isArray(changesets)) throw new KilonovaError('KN_BAD_VALUE', `${method}() takes a list of changesets.`)
      const result = await findOrCreate(this.#gateway, Array.from(changesets, stateOf), options)
      if (result.ok) return result
      const error = new Changeset(result.error)
      this.#gateway.scope?.failWrite(error)
      return { ok: false, error }
    })
  }

  #guard<T>(write: () => Promise<T>): Promise<T> {
    return this.#track(this.#gateway.settings.readOnly ? refuseWrite : write)
  }

  #track<T>(write: () => Promise<T>): Promise<T> {
    const { scope } = this.#gateway
    let written: Promise<T>
    try {
      written = write()
    } catch (error) {
      written = Promise.reject(error)
    }
    return scope ? scope.track(written) : written
  }
}

/** Makes a repo. It connects on first use. */
export function createRepo(options: RepoOptions = {}): Repo {
  return new Repo(options)
}
