import { setImmediate as nextTurn } from 'node:timers/promises'
import postgres from 'postgres'
import { codeOf, KilonovaError, messageOf } from '../../base/error.ts'
import { type Secret, scrubUrl } from '../../base/secret.ts'
import type { Statement } from '../sql/sql.ts'
import { READERS } from '../sql/wire.ts'
import { DatabaseError, type DataRow, type Driver, type Outcome, strayBegin, waitedTooLong } from './driver.ts'
import { gatheringLookUps } from './look-ups.ts'

export interface ServerSettings {
  url: Secret
  poolSize: number
  connectionWaitMs: number
  prepare: boolean
}

/** The server is going away or will not have us; the statement itself was not at fault. */
const UNAVAILABLE_STATES = /^(08|28|3D|53300|57P0)/

// The driver reads these straight from its buffer, with the same result as ours.
const NATIVE_TYPES = new Set([16, 21, 23, 25, 26, 700, 701, 1043])

const TYPES = Object.fromEntries(
  Object.entries(READERS)
    .filter(([id]) => !NATIVE_TYPES.has(Number(id)))
    .map(([id, parse]) => [
      `type${id}`,
      { to: Number(id), from: [Number(id)], parse, serialize: (text: string) => text },
    ]),
)

export function connect(url: Secret, options: postgres.Options<Record<string, postgres.PostgresType>>): postgres.Sql {
  const refusal = new KilonovaError(
    'KN_BAD_OPTION',
    'The database URL must look like postgres://user:password@host:5432/name, with special characters percent-encoded.',
  )
  if (!/^postgres(ql)?:\/\//.test(url.reveal())) throw refusal
  // With a bare "/" or "?" in it, the password's start would be looked up as a host, and printed.
  if (/\/\/[^/?@]*:[^/?@]*[/?].*@/.test(url.reveal().replace(/[?&]\w+=[^&]*/g, ''))) throw refusal
  try {
    return postgres(url.reveal(), {
      fetch_types: false,
      onnotice: () => {},
      // The default grows to 20 s, for which the app would stay down after the database is back.
      backoff: (attempt) => Math.min(0.02 * 2 ** attempt, 0.5),
      ...options,
    })
  } catch {
    throw refusal // The parser's own error would print the URL.
  }
}

type Client = Pick<postgres.Sql, 'unsafe'>

function toOutcome(result: postgres.RowList<DataRow[]>): Outcome {
  return { rows: [...result], count: result.count ?? result.length, command: result.command }
}

export function openServer({ url, poolSize, connectionWaitMs, prepare }: ServerSettings): Driver {
  const seconds = connectionWaitMs / 1000
  const pool = connect(url, {
    max: poolSize,
    prepare,
    // A query sent behind another cannot be cancelled or timed out, and waits on that one's locks. PgBouncer before
    // 1.21 also loses track of it.
    max_pipeline: 1,
    // As in the embedded database, whatever the server's own settings.
    connection: { TimeZone: 'UTC', DateStyle: 'ISO' },
    queue_timeout: seconds,
    connect_timeout: seconds,
    types: TYPES,
  })

  function translate(error: unknown, statement: Statement | undefined, signal: AbortSignal | undefined): unknown {
    const code = codeOf(error)
    if (error instanceof KilonovaError) return error
    if (signal?.aborted && code === '57014') return signal.reason
    if (code === 'QUEUE_TIMEOUT') return waitedTooLong(connectionWaitMs)
    if (code === 'UNSAFE_TRANSACTION') return strayBegin()
    if (code === 'MAX_PARAMETERS_EXCEEDED')
      return new KilonovaError('KN_BAD_QUERY', 'Too many parameters. Pass a list as one: = any(…).')
    if (statement && error instanceof postgres.PostgresError && !UNAVAILABLE_STATES.test(error.code)) {
      const { message, detail, table_name: table, column_name: column, constraint_name: constraint } = error
      return new DatabaseError({ code: error.code, message, detail, table, column, constraint }, statement)
    }
    return new KilonovaError(
      'KN_UNAVAILABLE',
      `The database cannot be reached: ${scrubUrl(messageOf(error), url)}${error instanceof postgres.PostgresError ? ` (SQLSTATE ${code})` : ''}. A statement that was already sent may have run.`,
    )
  }

  function toQuery(client: Client, { text, parameters }: Statement): postgres.PendingQuery<DataRow[]> {
    // Statements without parameters are mostly run once, and each prepared one stays in the server's memory.
    const reused = prepare && (parameters.length > 0 || text.startsWith('select'))
    return client.unsafe(
      text,
      parameters.map((parameter) => parameter.text),
      { prepare: reused, simple: false },
    )
  }

  function execute(client: Client, statement: Statement, signal?: AbortSignal): Promise<Outcome> {
    const query = toQuery(client, statement)
    return (signal ? query.signal(signal) : query).then(toOutcome, (error) =>
      Promise.reject(translate(error, statement, signal)),
    )
  }

  const lookUps = gatheringLookUps(
    (statement) => execute(pool, statement),
    (statements) =>
      pool.batch(statements.map((statement) => toQuery(pool, statement))).then(
        (results) => results.map(toOutcome),
        (error) => Promise.reject(translate(error, statements[0], undefined)),
      ),
  )

  return {
    singleConnection: false,
    execute(statement, signal) {
      // One that may be cancelled goes alone, since that would cancel its whole batch.
      if (statement.isLookUp && prepare && !signal) return lookUps.ask(statement)
      lookUps.flush() // Nothing overtakes them.
      return execute(pool, statement, signal)
    },
    async reserve(signal) {
      lookUps.flush()
      const pending = pool.reserve()
      const reserved = await (signal ? pending.signal(signal) : pending).catch((error) =>
        Promise.reject(translate(error, undefined, signal)),
      )
      return { execute: (statement, inner) => execute(reserved, statement, inner), release: () => reserved.release() }
    },
    // A turn later, when look-ups that were already asked for have been sent.
    close: () => nextTurn().then(() => pool.end({ timeout: 5 })),
  }
}
