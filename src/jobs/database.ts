// The ways by which jobs reach their tables.
import { Link } from '../backends/link.ts'
import { KilonovaError } from '../base/error.ts'
import type { Secret } from '../base/secrets/secret.ts'
import { unitOfWork } from '../contracts/unit-of-work.ts'
import { DatabaseError, type Outcome } from '../data/driver/driver.ts'
import type { Gateway } from '../data/repo/gateway.ts'
import { createRepo, gatewayOf, type Repo } from '../data/repo/repo.ts'
import { compile, type Sql, sql } from '../data/sql/sql.ts'
import { prepareTables, type Tables } from './tables.ts'

export type Query = <Row>(statement: (tables: Tables) => Sql) => Promise<Row[]>

export interface Line {
  readonly query: Query
  close(): Promise<void>
}

/** How long a worker waits for the server. */
export const TIMEOUT_MS = 10_000

/**
 * Just after a burst, the statistics say that few jobs wait, and PostgreSQL would sort them all for each claim. These
 * settings share the statement's round trip and its transaction, so they also pass a pooler.
 */
const BY_INDEXES = compile(
  sql`select set_config(name, 'off', true) from unnest('{enable_bitmapscan,enable_seqscan,jit}'::text[]) as name`,
  'next',
)

async function byIndexes(gateway: Gateway, statement: Sql): Promise<Outcome> {
  const connection = await gateway.reserve()
  try {
    await connection.execute(BY_INDEXES)
    return await connection.execute(compile(statement))
  } finally {
    connection.release()
  }
}

export const outsideTransaction = <T>(work: () => T): T =>
  unitOfWork.getStore() ? unitOfWork.run(undefined, work) : work()

export class Database {
  readonly repo: Repo
  readonly gateway: Gateway
  #tables: Tables | undefined
  #preparing: Promise<Tables> | undefined

  constructor(repo: Repo) {
    this.repo = repo
    this.gateway = gatewayOf(repo)
    if (this.gateway.settings.readOnly)
      throw new KilonovaError('KN_BAD_OPTION', 'Jobs are written to their repo, so it cannot be read-only.')
  }

  get isSandboxed(): boolean {
    return this.gateway.driver?.isSandbox === true
  }

  /** Through the app's repo, and so in its transaction if there is one. */
  readonly query: Query = (statement) => this.#run(statement, (text) => this.gateway.run(text))

  /**
   * For a worker, whose polling stays out of the app's query log and traces. On a server it has connections of its own,
   * so that jobs which use up the app's pool cannot hold up their own heartbeats.
   * Its statements are planned each time, since the table may grow a thousandfold in a second.
   */
  open(): Line {
    const { url } = this.gateway.settings
    if (!url)
      return {
        query: (statement) => this.#run(statement, async (text) => (await this.gateway.open()).execute(compile(text))),
        async close() {},
      }
    const link = new Link<Repo>(
      { url, timeoutMs: TIMEOUT_MS, subject: 'The database' },
      {
        open: async (_onBroken, onClose) => {
          const repo = this.#ownRepo(url, 3)
          onClose(() => repo.close())
          return repo
        },
      },
    )
    return {
      query: (statement) => link.use((repo) => this.#run(statement, (text) => byIndexes(gatewayOf(repo), text))),
      close: () => link.close(),
    }
  }

  #ownRepo(url: Secret, poolSize: number): Repo {
    return createRepo({
      url,
      poolSize,
      prepare: false,
      connectionWaitMs: TIMEOUT_MS,
      logger: this.gateway.settings.log,
    })
  }

  async #run<Row>(statement: (tables: Tables) => Sql, send: (text: Sql) => Promise<Outcome>): Promise<Row[]> {
    const known = this.#tables
    try {
      return (await send(statement(known ?? (await this.#prepare())))).rows as Row[]
    } catch (error) {
      if (!known || !(error instanceof DatabaseError) || error.sqlState !== '42P01') throw error
      // The database was emptied, or has come back without the tables.
      this.#tables = undefined
      if (this.gateway.scope?.depth) throw error
      return this.#run(statement, send)
    }
  }

  async #prepare(): Promise<Tables> {
    const { url } = this.gateway.settings
    if (url) {
      // Apart from the caller's transaction, which might be undone, and keep all others waiting until it is.
      this.#preparing ??= outsideTransaction(() => {
        const repo = this.#ownRepo(url, 1)
        return prepareTables(repo).finally(() => {
          this.#preparing = undefined
          return repo.close()
        })
      })
      this.#tables = await this.#preparing
      return this.#tables
    }
    const tables = await prepareTables(this.repo)
    if (!this.isSandboxed)
      this.repo.afterCommit(() => {
        this.#tables = tables
      })
    return tables
  }
}
