import { KilonovaError } from '../../base/error.ts'
import { type UnitOfWork, unitOfWork } from '../../contracts/unit-of-work.ts'
import { type Connection, DatabaseError } from '../driver/driver.ts'
import { Mutex } from '../driver/mutex.ts'

/** Stops a callback whose transaction has already failed. The transaction reports that first failure, not this. */
export class AlreadyFailed extends KilonovaError {
  readonly scope: Scope

  constructor(scope: Scope) {
    super(
      'KN_TRANSACTION',
      'This transaction has failed and will be rolled back. To carry on after a failure, put it in a nested transaction().',
    )
    this.scope = scope
  }
}

/** A connection that one async call chain holds: for a transaction, a savepoint, or just to stay on it. */
export class Scope implements UnitOfWork {
  readonly outer: UnitOfWork | undefined = unitOfWork.getStore()
  readonly owner: object
  readonly connection: Connection
  /** 0 with no transaction, 1 in a transaction, and more in savepoints. */
  readonly depth: number
  /** Statements and savepoints take turns. Otherwise rolling back one savepoint would undo its neighbour's work. */
  readonly turn = new Mutex(undefined)
  readonly effects: (() => unknown)[] = []
  readonly #writes = new Set<Promise<unknown>>()
  state: 'open' | 'kept' | 'undone' = 'open'
  failure: { readonly error: unknown } | undefined

  constructor(owner: object, connection: Connection, depth: number) {
    this.owner = owner
    this.connection = connection
    this.depth = depth
  }

  /** The innermost scope of this owner around the running code. */
  static current(owner: object): Scope | undefined {
    for (let unit = unitOfWork.getStore(); unit; unit = unit.outer)
      if (unit instanceof Scope && unit.owner === owner) return unit
    return undefined
  }

  fail(error: unknown): void {
    if (this.depth > 0 && this.state === 'open') this.failure ??= { error }
  }

  /** A changeset's errors say more than the violation that was noted on the way to them, so they take its place. */
  failWrite(changeset: unknown): void {
    const noted = this.failure?.error
    if (noted instanceof DatabaseError && noted.sqlState.startsWith('23')) this.failure = undefined
    this.fail(changeset)
  }

  /** A write that throws dooms the transaction even if it never reached the database, and COMMIT waits to hear. */
  track<T>(write: Promise<T>): Promise<T> {
    const done = () => this.#writes.delete(watched)
    const watched: Promise<unknown> = write.then(done, (error) => {
      this.fail(error)
      done()
    })
    this.#writes.add(watched)
    return write
  }

  /** Waits for work that was started and not awaited, and takes the turn so that no more can start. */
  settle(): Promise<void> | undefined {
    if (this.#writes.size > 0) return Promise.all(this.#writes).then(() => this.settle())
    return this.turn.tryAcquire() ? undefined : this.turn.acquire().catch(() => this.settle())
  }

  /** Runs a savepoint in its turn. If that awaits a query of ours, which is waiting for it, only a time limit can tell. */
  nest<T>(work: () => Promise<T>, waitMs: number): Promise<T> {
    return this.#use(() => {
      const stuck = () =>
        this.turn.dismiss(
          new KilonovaError(
            'KN_TIMEOUT',
            `A query waited ${waitMs} ms (connectionWaitMs) for a nested transaction. That must not await a query begun outside it.`,
          ),
        )
      const watchdog = setInterval(stuck, waitMs)
      return work().finally(() => clearInterval(watchdog))
    })
  }

  defer(effect: () => unknown): boolean {
    if (this.depth === 0 || this.state === 'kept') return this.outer?.defer(effect) ?? false
    if (this.state === 'open') this.effects.push(effect)
    return true
  }

  /** Runs a statement in its turn. An error in it dooms the transaction, as it does on the server. */
  run<T>(send: () => Promise<T>, signal: AbortSignal | undefined): Promise<T> {
    return this.#use(send, signal, (error) => this.fail(error))
  }

  #use<T>(work: () => Promise<T>, signal?: AbortSignal, failed?: (error: unknown) => void): Promise<T> {
    // The wait has no limit: it is for this transaction's own earlier statements, however many were started at once.
    return this.turn.hold(
      () => {
        if (this.state !== 'open') {
          throw new KilonovaError(
            'KN_TRANSACTION',
            'This query outlived its transaction. Await it inside the callback, or start it from repo.afterCommit().',
          )
        }
        if (this.failure) throw new AlreadyFailed(this)
        return work()
      },
      signal,
      failed,
    )
  }
}
