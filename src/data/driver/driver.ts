import { KilonovaError } from '../../base/error.ts'
import { REDACTED } from '../../base/secrets/secret.ts'
import type { Parameter, Statement } from '../sql/sql.ts'

export type DataRow = Record<string, unknown>

export interface Outcome {
  readonly rows: DataRow[]
  /** Rows returned or affected. */
  readonly count: number
  /** Such as `SELECT` or `COMMIT`. */
  readonly command: string
}

export interface Executor {
  /** Rejects with the signal's reason if that stopped the statement. */
  execute(statement: Statement, signal?: AbortSignal): Promise<Outcome>
}

export interface Connection extends Executor {
  release(): void
}

/** One way to reach PostgreSQL. Rows come back read by `READERS`, and failures as a `KilonovaError`. */
export interface Driver extends Executor {
  /** Whether everything shares one connection, which must then not be held while other code runs. */
  readonly singleConnection: boolean
  /** Whether all that is done through it will be undone, as in a test's sandbox. */
  readonly isSandbox?: boolean
  /** A connection that nothing else uses until it is released. */
  reserve(signal?: AbortSignal): Promise<Connection>
  close(): Promise<void>
}

export const plain = (text: string): Statement => ({ text, parameters: [] })

export interface ServerReport {
  code: string
  message: string
  detail?: string | undefined
  where?: string | undefined
  table?: string | undefined
  column?: string | undefined
  constraint?: string | undefined
}

/** What else the server said of a refusal. It holds values, so it is kept apart from the error, which gets logged. */
interface Clues {
  /** The parameter that its type could not read. */
  readonly parameter: Parameter | undefined
  /** The values of the key that was violated, with commas between. */
  readonly keyValues: string | undefined
}

const clues = new WeakMap<DatabaseError, Clues>()

export const cluesOf = (error: DatabaseError): Clues | undefined => clues.get(error)

/** The context ends with a line such as `unnamed portal parameter $2 = '…'`. One with a colon lists them all. */
function parameterIn({ where = '' }: ServerReport, parameters: Statement['parameters']): Parameter | undefined {
  return parameters[Number(/(?:^|\n)[^$:\n]*\$(\d+)(?: = '.*)?$/s.exec(where)?.[1]) - 1]
}

/** PostgreSQL refused a statement. The server's "detail", which quotes whole rows, is left out. */
export class DatabaseError extends KilonovaError {
  /** PostgreSQL's five-character code, such as `23505`. */
  readonly sqlState: string
  readonly table: string | undefined
  readonly column: string | undefined
  readonly constraint: string | undefined
  /** The columns or expression of the key that was violated. */
  readonly key: string | undefined

  /** @internal */
  constructor(report: ServerReport, { text, parameters }: Statement) {
    // The server quotes the values that it refuses, whole or in part.
    const message =
      parameters.some(({ hidden }) => hidden) && !report.code.startsWith('23')
        ? hideValues(report.message, parameters)
        : report.message
    super(
      'KN_DATABASE',
      `${message} (SQLSTATE ${report.code}) in: ${text.length > 500 ? `${text.slice(0, 500)}…` : text}`,
    )
    this.sqlState = report.code
    this.table = report.table
    this.column = report.column
    this.constraint = report.constraint
    const hasKey = ['23505', '23503', '23001', '23P01'].includes(report.code)
    const [, key, keyValues] = (hasKey && /^[^(]*\((.*?)\)=\((?:(.*)\))?/s.exec(report.detail ?? '')) || []
    this.key = key
    clues.set(this, { parameter: parameterIn(report, parameters), keyValues })
  }
}

function hideValues(message: string, parameters: Statement['parameters']): string {
  const secrets = parameters.flatMap(({ hidden, text }) => (hidden && text ? [text] : []))
  return secrets
    .reduce((scrubbed, secret) => scrubbed.replaceAll(secret, REDACTED), message)
    .replace(/"([^"]+)"/g, (quoted, inner: string) =>
      secrets.some((secret) => secret.includes(inner)) ? REDACTED : quoted,
    )
}

export function waitedTooLong(ms: number): KilonovaError {
  return new KilonovaError(
    'KN_TIMEOUT',
    `Waited ${ms} ms for a database connection (connectionWaitMs). Shorten transactions, or raise poolSize on a server.`,
  )
}

export function strayBegin(): KilonovaError {
  return new KilonovaError('KN_TRANSACTION', 'Use repo.transaction() in place of BEGIN.')
}
