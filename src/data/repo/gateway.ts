import { type TimeLimits, withLimits } from '../../base/async/limits.ts'
import { KilonovaError } from '../../base/error.ts'
import type { QueryObserver } from '../../contracts/repo-link.ts'
import { unitOfWork } from '../../contracts/unit-of-work.ts'
import type { Connection, Driver, Executor, Outcome } from '../driver/driver.ts'
import type { Cipher } from '../encryption/cipher.ts'
import { type Company, compile, type Sql, type Statement } from '../sql/sql.ts'
import { openDriver, type RepoSettings } from './options.ts'
import { Scope } from './scope.ts'

/** The limits apply to each statement of a call. */
export type CallOptions = TimeLimits

/** A repo's way to its database: it opens the driver on first use, and sends each statement where it belongs. */
export class Gateway {
  readonly settings: RepoSettings
  observer: QueryObserver | undefined
  /** Set once open. A test sandbox puts its own in its place. */
  driver: Driver | undefined
  #opening: Promise<Driver> | undefined
  #closing: Promise<void> | undefined

  constructor(settings: RepoSettings) {
    this.settings = settings
  }

  get cipher(): Cipher {
    return this.settings.cipher
  }

  get scope(): Scope | undefined {
    return Scope.current(this)
  }

  async open(): Promise<Driver> {
    if (this.#closing) throw new KilonovaError('KN_CLOSED', 'This repo is closed. Make a new one with createRepo().')
    if (this.driver) return this.driver
    this.#opening ??= openDriver(this.settings)
    try {
      const opened = await this.#opening
      this.driver ??= opened
      return this.driver
    } catch (error) {
      this.#opening = undefined // Whatever was in the way may be gone by the next call.
      throw error
    }
  }

  /** A connection of its own, which the caller releases. */
  reserve(): Promise<Connection> {
    return this.driver && !this.#closing ? this.driver.reserve() : this.open().then((driver) => driver.reserve())
  }

  /** Runs a statement in the surrounding transaction, if there is one. */
  run(fragment: Sql, options?: CallOptions, company?: Company): Promise<Outcome> {
    const statement = compile(fragment, company)
    const timeoutMs = options?.timeoutMs ?? this.settings.timeoutMs
    if (timeoutMs === undefined && !options?.signal) return this.#route(statement, undefined)
    return withLimits('The query', { signal: options?.signal, timeoutMs }, (signal) => this.#route(statement, signal))
  }

  #route(statement: Statement, signal: AbortSignal | undefined): Promise<Outcome> {
    const { scope } = this
    if (scope) return scope.run(() => this.send(scope.connection, statement, signal), signal)
    if (this.driver && !this.#closing) return this.send(this.driver, statement, signal)
    return this.open().then((driver) => this.send(driver, statement, signal))
  }

  /** Runs a statement on a given connection, and reports it to whoever listens. */
  send(executor: Executor, statement: Statement, signal?: AbortSignal): Promise<Outcome> {
    if (!this.observer && !this.settings.onQuery) return executor.execute(statement, signal)
    const run = () => this.#reported(statement, () => executor.execute(statement, signal))
    return this.observer ? this.observer(statement.text, run) : run()
  }

  async #reported({ text, parameters }: Statement, run: () => Promise<Outcome>): Promise<Outcome> {
    const started = performance.now()
    const report = (rowCount: number, error?: unknown) => {
      try {
        this.settings.onQuery?.({
          sql: text,
          parameters: parameters.map(({ shown }) => shown),
          durationMs: performance.now() - started,
          rowCount,
          error,
        })
      } catch (err) {
        // The statement has run. To report it as failed would invite a second write.
        this.settings.log.error({ err }, 'The logQueries function failed')
      }
    }
    try {
      const outcome = await run()
      report(outcome.count)
      return outcome
    } catch (error) {
      report(0, error)
      throw error
    }
  }

  /** Runs the statements of one call with no other's between them, if it is in a transaction. */
  unbroken<T>(work: () => Promise<T>): Promise<T> {
    const { scope } = this
    if (!scope) return work()
    const inner = new Scope(this, scope.connection, scope.depth)
    const passOn = () => inner.failure && scope.fail(inner.failure.error)
    return scope.run(() => unitOfWork.run(inner, work).finally(passOn), undefined)
  }

  /** Keeps `work` on one connection, outside any transaction. */
  async pinned<T>(work: () => Promise<T>): Promise<T> {
    const connection = await this.reserve()
    const scope = new Scope(this, connection, 0)
    try {
      return await unitOfWork.run(scope, work)
    } finally {
      await scope.settle()
      scope.state = 'kept'
      scope.turn.release()
      connection.release()
    }
  }

  close(): Promise<void> {
    this.#closing ??= (async () => (await this.#opening?.catch(() => undefined))?.close())()
    return this.#closing
  }
}
