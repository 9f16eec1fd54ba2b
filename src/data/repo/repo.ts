import { serverOf } from '../../base/destinations.ts'
import { KilonovaError } from '../../base/error.ts'
import { checkOptions } from '../../base/options.ts'
import { type RepoLink, repoLink } from '../../base/repo-link.ts'
import { type Failed, type Result, type Succeeded, toResult } from '../../base/result.ts'
import { checkPreloaded } from '../changeset/associations.ts'
import { type AnyChangeset, Changeset, stateOf } from '../changeset/changeset.ts'
import { change } from '../changeset/start.ts'
import type { DataRow } from '../driver/driver.ts'
import type { Multi, MultiResult, SavedRow } from '../multi.ts'
import { copyRow } from '../query/as-loaded.ts'
import type { Filter } from '../query/condition.ts'
import { planFor } from '../query/plan.ts'
import {
  type ColumnsOf,
  type Loaded,
  type Preloads,
  planOf,
  type ResultOf,
  type SchemaOf,
  type Source,
  withPreloads,
} from '../query/query.ts'
import { countSql, selectSql } from '../query/select.ts'
import type { AssociationName, ColumnName, Flat, Insert, Key, Row } from '../schema/infer.ts'
import { Schema } from '../schema/schema.ts'
import { Sql, sql } from '../sql/sql.ts'
import type { OnConflict, ReplaceOnConflict, SkipOnConflict } from './conflict.ts'
import { type RepoOptions, refuseEmbedded, resolveRepoSettings } from './options.ts'
import {
  type CursorOptions,
  type CursorPage,
  type Page,
  type PageOptions,
  paginate,
  paginateByCursor,
} from './paginate.ts'
import { preloadRows, readAll, readBy, readByKey, readOne } from './read.ts'
import { runMulti } from './run-multi.ts'
import { save } from './save.ts'
import { type CallOptions, Session } from './session.ts'
import { type StreamOptions, streamRows } from './stream.ts'
import { rollBack, runEffect, type TransactionOptions, transaction } from './transaction.ts'
import { refuseEditsInPlace, refuseInnerRows } from './unsaved.ts'
import { deleteAll, insertAll, updateAll } from './write-many.ts'
import { deleteRow, type InsertOptions, refuseForeignRow } from './write-row.ts'

type Saved<C> = Promise<Result<SavedRow<C>, C>>
type NameIn<C> = C extends { '~schema': infer S extends Schema } ? ColumnName<S> : never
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

function checkCall<T extends object>(method: string, options: T | undefined, known = CALL_OPTIONS): T | undefined {
  if (options) checkOptions<Record<string, unknown>>(`${method}()`, options as never, known)
  return options
}

/** The session behind a repo, for migrations, tracing and the test sandbox. */
export let sessionOf: (repo: object) => Session

/**
 * The only thing that talks to the database. Outcomes that users cause are values; mistakes and broken connections
 * throw a `KilonovaError`. Rows leave as `never`, which stands for the type that each signature infers for them.
 */
export class Repo {
  readonly #session: Session

  static {
    sessionOf = (repo) => {
      if (repo instanceof Repo) return repo.#session
      throw new KilonovaError('KN_BAD_OPTION', 'Expected a repo made by createRepo().')
    }
  }

  /** @internal */
  constructor(options: RepoOptions) {
    this.#session = new Session(resolveRepoSettings(options))
  }

  /** @internal */
  get [repoLink](): RepoLink {
    const session = this.#session
    return {
      embedded: !session.settings.url,
      database: /^[^/]+\/\/[^/]*\/([^/?@]+)(?:\?[^@]*)?$/.exec(session.settings.url?.reveal() ?? '')?.[1],
      server: serverOf(session.settings.url?.reveal() ?? ''),
      checkForProduction: () => refuseEmbedded(session.settings),
      observe(wrap) {
        session.observer = wrap
      },
    }
  }

  /** Runs one statement and returns its rows. */
  async query<T = DataRow>(
    statement: Sql<T> | Sql,
    options?: CallOptions,
  ): Promise<(unknown extends T ? DataRow : T)[]> {
    checkCall('query', options)
    if (!(statement instanceof Sql))
      throw new KilonovaError('KN_BAD_QUERY', 'query() takes sql`…`, which keeps values apart from the text.')
    return (await this.#session.run(statement, options)).rows as never
  }

  async all<T extends Source>(source: T, options?: CallOptions): Promise<ResultOf<T>[]> {
    checkCall('all', options)
    return (await readAll(this.#session, planOf(source), options)) as never
  }

  /** The only row, or `null`. Several are an error. */
  async one<T extends Source>(source: T, options?: CallOptions): Promise<ResultOf<T> | null> {
    checkCall('one', options)
    return (await readOne(this.#session, planOf(source), options)) as never
  }

  /** The row with this primary key, or `null`: also for a key that no row could have, such as `'abc'`. */
  async get<T extends Source>(source: T, key: Key<SchemaOf<T>>, options?: CallOptions): Promise<ResultOf<T> | null> {
    checkCall('get', options)
    return (await readByKey(this.#session, planOf(source), key, options)) as never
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
    return (await readBy(this.#session, planOf(source), filter, options)) as never
  }

  async count(source: Source, options?: CallOptions): Promise<number> {
    checkCall('count', options)
    return Number((await this.#session.run(countSql(planOf(source)), options)).rows[0]?.count)
  }

  async exists(source: Source, options?: CallOptions): Promise<boolean> {
    checkCall('exists', options)
    return (
      (await this.#session.run(sql`select exists (${selectSql(planOf(source))})`, options)).rows[0]?.exists === true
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
    await preloadRows(this.#session, withPreloads(planFor(schema), spec), copies, options)
    return (Array.isArray(rows) ? copies : (copies[0] ?? null)) as never
  }

  /** One numbered page, and how many there are. A bad `page` or `size` is a `KN_BAD_REQUEST`, which an app answers with 400. */
  async paginate<T extends Source>(source: T, options: PageOptions = {}): Promise<Page<ResultOf<T>>> {
    return (await paginate(this.#session, planOf(source), options)) as never
  }

  /** The page after a cursor. It stays quick deep into a list, and repeats no row when others are added. */
  async paginateByCursor<T extends Source>(source: T, options: CursorOptions = {}): Promise<CursorPage<ResultOf<T>>> {
    return (await paginateByCursor(this.#session, planOf(source), options)) as never
  }

  /** Every row, with only one batch in memory. Read it with `for await`. */
  stream<T extends Source>(source: T, options: StreamOptions = {}): AsyncGenerator<ResultOf<T>, void> {
    return streamRows(this.#session, planOf(source), options) as never
  }

  insert<C extends AnyChangeset>(
    changeset: C,
    options: CallOptions & { onConflict: SkipOnConflict<NameIn<C>> },
  ): Promise<Upserted<C>>
  insert<C extends AnyChangeset>(
    changeset: C,
    options?: CallOptions & { onConflict?: ReplaceOnConflict<NameIn<C>> },
  ): Saved<C>
  insert(changeset: AnyChangeset, options?: InsertOptions): Promise<unknown> {
    const written = this.#write('insert', changeset, options)
    if (options?.onConflict?.action !== 'nothing') return written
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

  /** Inserts any number of rows, all or none, and returns how many were written. It checks types but runs no validations. */
  insertAll<S extends Schema>(
    schema: S,
    rows: readonly NoInfer<Insert<S>>[],
    options?: CallOptions & { onConflict?: OnConflict<ColumnName<S>> },
  ): Promise<number> {
    return this.#guard(() => insertAll(this.#session, schema, rows, checkCall('insertAll', options, INSERT_OPTIONS)))
  }

  /** Returns how many rows changed. A value may be an expression: ``{ views: sql`views + 1` }``. */
  updateAll<T extends Source>(
    source: T,
    changes: NoInfer<{ [K in keyof Row<SchemaOf<T>>]?: Row<SchemaOf<T>>[K] | Sql }>,
    options?: CallOptions,
  ): Promise<number> {
    return this.#guard(() => updateAll(this.#session, planOf(source), changes, checkCall('updateAll', options)))
  }

  /** Returns how many rows were deleted. */
  deleteAll(source: Source, options?: CallOptions): Promise<number> {
    return this.#guard(() => deleteAll(this.#session, planOf(source), checkCall('deleteAll', options)))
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
    return transaction<unknown>(this.#session, work, options, toResult) as never
  }

  /** Leaves the surrounding transaction, which then gives `{ ok: false, error }`. */
  rollback(error: unknown): never {
    return rollBack(this.#session, error)
  }

  /** Runs `effect` once the outermost transaction has committed, and never if it does not. Outside one, runs it now. */
  afterCommit(effect: () => unknown): void {
    if (!this.#session.scope?.defer(effect)) void runEffect(this.#session, effect)
  }

  multi<Results, Failures>(
    multi: Multi<Results, Failures>,
    options?: TransactionOptions,
  ): Promise<MultiResult<Results, Failures>> {
    const write = (action: 'insert' | 'update' | 'delete', changeset: unknown) =>
      this.#write(action, changeset as AnyChangeset)
    return this.#guard(() => runMulti(this.#session, multi.steps, write, options)) as never
  }

  /** Lets running statements finish, and closes the database. */
  close(): Promise<void> {
    return this.#session.close()
  }

  #write(
    action: 'insert' | 'update' | 'delete',
    changeset: AnyChangeset,
    options?: InsertOptions,
  ): Promise<Result<DataRow | null, AnyChangeset>> {
    return this.#guard(async () => {
      const session = this.#session
      const state = stateOf(changeset)
      checkCall(action, options, action === 'insert' ? INSERT_OPTIONS : undefined)
      if (action === 'insert') refuseInnerRows(state.schema, state.data, state)
      else refuseForeignRow(state)
      if (action === 'update') refuseEditsInPlace(state)
      if (action === 'update') checkPreloaded(state)
      let error = changeset
      if (changeset.valid) {
        const written = await (action === 'delete'
          ? deleteRow(session, state, options)
          : save(session, state, action, options))
        if (written.ok) return written
        error = new Changeset(written.error)
      }
      session.scope?.failWrite(error)
      return { ok: false, error }
    })
  }

  #guard<T>(write: () => Promise<T>): Promise<T> {
    const { scope } = this.#session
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
