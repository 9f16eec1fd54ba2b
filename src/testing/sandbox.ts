import { KilonovaError } from '../base/error.ts'
import { type Connection, type Driver, type Outcome, plain, strayBegin } from '../data/driver/driver.ts'
import { Mutex } from '../data/driver/mutex.ts'
import { gatewayOf, type Repo } from '../data/repo/repo.ts'
import type { Statement } from '../data/sql/sql.ts'

const SAVEPOINT = 'savepoint kilonova_sandbox'
const ENDS_TRANSACTION = /^\s*(begin|start|commit|end|abort|rollback(?!\s+to))\b/i

/** One connection inside a transaction that is never committed. What would be a transaction is a savepoint. */
class SandboxDriver implements Driver {
  readonly singleConnection = true
  readonly isSandbox = true
  readonly turn: Mutex
  ended = false
  readonly #connection: Connection

  constructor(connection: Connection, waitMs: number) {
    this.#connection = connection
    this.turn = new Mutex(waitMs)
  }

  /** Each statement gets a savepoint, or one duplicate would abort the rest of the test. */
  async execute(statement: Statement, signal?: AbortSignal): Promise<Outcome> {
    if (ENDS_TRANSACTION.test(statement.text)) throw strayBegin()
    const { execute, release } = await this.reserve(signal)
    try {
      await execute(plain('begin'))
      const outcome = await execute(statement, signal).catch((error) =>
        execute(plain('rollback')).then(() => Promise.reject(error)),
      )
      await execute(plain('commit'))
      return outcome
    } finally {
      release()
    }
  }

  async reserve(signal?: AbortSignal): Promise<Connection> {
    await this.turn.acquire(signal)
    return { execute: (statement, inner) => this.#translate(statement, inner), release: () => this.turn.release() }
  }

  async close(): Promise<void> {}

  async #translate(statement: Statement, signal: AbortSignal | undefined): Promise<Outcome> {
    if (this.ended)
      throw new KilonovaError('KN_TRANSACTION', 'This query outlived its test. Await it before the sandbox ends.')
    const command = ENDS_TRANSACTION.exec(statement.text)?.[1]?.toLowerCase()
    if (!command) return this.#connection.execute(statement, signal)
    if (command === 'rollback' || command === 'abort') await this.#connection.execute(plain(`rollback to ${SAVEPOINT}`))
    return this.#connection.execute(
      plain(command === 'begin' || command === 'start' ? SAVEPOINT : `release ${SAVEPOINT}`),
    )
  }
}

/**
 * From now on, everything that this repo does, for the test or for its requests, goes into one transaction. The function
 * that this returns rolls it back. Tests that share a repo must therefore run one at a time.
 */
export async function sandbox(repo: Repo): Promise<() => Promise<void>> {
  const gateway = gatewayOf(repo)
  const real = await gateway.open()
  if (real instanceof SandboxDriver)
    throw new KilonovaError(
      'KN_TRANSACTION',
      "This repo is already in a sandbox. End each test's before the next begins.",
    )
  const connection = await real.reserve()
  await connection.execute(plain('begin'))
  const driver = new SandboxDriver(connection, gateway.settings.connectionWaitMs)
  gateway.driver = driver
  return async () => {
    if (driver.ended) return
    // What is still running gets to finish, and if it never does, it is cut off.
    await driver.turn.acquire().catch(() => {})
    driver.ended = true
    driver.turn.release()
    gateway.driver = real
    await connection.execute(plain('rollback')).finally(() => connection.release())
  }
}
