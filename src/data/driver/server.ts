import { setImmediate as nextTurn } from 'node:timers/promises'
import postgres from 'postgres'
import { isThenable } from '../../base/async/thenable.ts'
import { codeOf, KilonovaError, messageOf } from '../../base/error.ts'
import type { Logger } from '../../base/logger.ts'
import { type Secret, scrubUrl } from '../../base/secrets/secret.ts'
import type { Parameter, Statement } from '../sql/sql.ts'
import { READERS } from '../sql/wire.ts'
import { ArrayTypes } from './array-types.ts'
import { DECODERS } from './decoders.ts'
import {
  type Connection,
  DatabaseError,
  type DataRow,
  type Driver,
  type Outcome,
  plain,
  strayBegin,
  waitedTooLong,
} from './driver.ts'
import { Failover } from './failover.ts'
import type { Host } from './host.ts'
import { gatheringLookUps } from './look-ups.ts'
import { Statements } from './statements.ts'
import { readUrl } from './url.ts'

export interface ServerSettings {
  url: Secret
  poolSize: number
  connectionWaitMs: number
  prepare: boolean
  readOnly?: boolean
  log: Logger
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
      { to: Number(id), from: [Number(id)], parse, decode: DECODERS[Number(id)], serialize: (text: string) => text },
    ]),
)

type Client = Pick<postgres.Sql, 'unsafe' | 'batch' | 'typed'>

interface Route {
  readonly host: Host
  readonly client: Client
  readonly before?: Statement | undefined
}

const PREPARED = { prepare: true, simple: false }
const UNPREPARED = { prepare: false, simple: false }
const UNKNOWN_TYPE = 705

const textOf = ({ text }: Parameter) => text

const EXACT_FLOATS = "select set_config('extra_float_digits', '3', true)"
const READ_ONLY = "select set_config('transaction_read_only', 'on', true)"
/** These must run in a transaction that has failed, or ahead of all else in one. */
const CONTROLS_TRANSACTION = /^\s*(begin|commit|rollback|savepoint|release|set transaction)\b/i
const OUTDATES_STATEMENTS = /^(ALTER|DO|DISCARD|DEALLOCATE)/
const RETURNS_ROWS = /^[\s(]*(select|with|insert|update|delete|fetch|values|table)\b/i
const POOLER_ADVICE = '. Behind a pooler in transaction mode, give prepare: false or ?pgbouncer=true'

/** No connection could be made, so nothing has run. */
const isUnsent = (error: unknown) =>
  ['57P03', 'CONNECT_TIMEOUT'].includes(String(codeOf(error))) ||
  error instanceof AggregateError ||
  (error instanceof Error && 'syscall' in error && (error.syscall === 'connect' || error.syscall === 'getaddrinfo'))

function translate(
  error: unknown,
  { url, connectionWaitMs }: ServerSettings,
  statement: Statement | undefined,
  signal: AbortSignal | undefined,
): KilonovaError {
  const code = codeOf(error)
  if (error instanceof KilonovaError) return error
  if (signal?.aborted && code === '57014') return signal.reason
  if (code === 'QUEUE_TIMEOUT') return waitedTooLong(connectionWaitMs)
  if (code === 'UNSAFE_TRANSACTION') return strayBegin()
  if (code === 'MAX_PARAMETERS_EXCEEDED')
    return new KilonovaError('KN_BAD_QUERY', 'Too many parameters. Pass a list as one: = any(…).')
  if (statement && error instanceof postgres.PostgresError && !UNAVAILABLE_STATES.test(error.code)) {
    const { detail, where, table_name: table, column_name: column, constraint_name: constraint } = error
    const message = error.message + (code === '26000' || code === '42P05' ? POOLER_ADVICE : '')
    return new DatabaseError({ code: error.code, message, detail, where, table, column, constraint }, statement)
  }
  return new KilonovaError(
    'KN_UNAVAILABLE',
    `The database cannot be reached: ${scrubUrl(messageOf(error), url).replace(/\.$/, '')}${error instanceof postgres.PostgresError ? ` (SQLSTATE ${code})` : ''}.${statement && !isUnsent(error) ? ' A statement that was already sent may have run.' : ''}`,
  )
}

/** A statement was refused unrun, as its result changed. The driver sees to a new type by itself, but not to a new length. */
const isOutdated = (error: unknown) =>
  error instanceof postgres.PostgresError && error.code === '0A000' && error.routine === 'RevalidateCachedQuery'

/**
 * A prepared statement that fails before it has begun, as when it is cancelled while it waits for a table's lock, is taken
 * by the driver for an outdated one and sent again. It spares only one that is marked as cancelled.
 */
function cancellable(query: postgres.PendingQuery<DataRow[]>, signal: AbortSignal): postgres.PendingQuery<DataRow[]> {
  // Each statement has a signal of its own, so the listener goes with it.
  signal.addEventListener('abort', () => void Object.assign(query, { cancelled: true }))
  return query.signal(signal)
}

const isReadOnly = (error: unknown) => error instanceof DatabaseError && error.sqlState === '25006'

export function openServer(settings: ServerSettings): Driver {
  const { poolSize, connectionWaitMs, prepare, readOnly, log } = settings
  const url = readUrl(settings.url)
  if (url.withoutEffect.length > 0)
    log.warn({ parameters: url.withoutEffect }, 'These parameters of the database URL have no effect in Node.js')
  const arrays = new ArrayTypes()
  const hosts = new Failover({
    url: readOnly ? { ...url, wanted: url.wanted ?? 'prefer-standby' } : url,
    waitMs: connectionWaitMs,
    options: {
      max: poolSize,
      prepare,
      // A query sent behind another cannot be cancelled or timed out, and waits on that one's locks. PgBouncer before
      // 1.21 also loses track of it.
      max_pipeline: 1,
      queue_timeout: connectionWaitMs / 1000,
      types: TYPES,
    },
  })

  const find = (signal?: AbortSignal) =>
    hosts.find(signal).catch((error) => Promise.reject(translate(error, settings, undefined, signal)))

  const statements = new Statements()

  function noted(host: Host, cause: unknown, statement: Statement | undefined, signal?: AbortSignal): KilonovaError {
    const error = translate(cause, settings, statement, signal)
    if (error.code === 'KN_UNAVAILABLE') hosts.doubt(host)
    if (isOutdated(cause) || codeOf(cause) === '26000') statements.renew()
    return error
  }

  function fail(...failure: Parameters<typeof noted>): never {
    throw noted(...failure)
  }

  function toQuery(client: Client, { text, parameters, whole }: Statement): postgres.PendingQuery<DataRow[]> {
    // Given no type at all, the driver would spend a round trip on asking for it.
    const untyped = (parameter: Parameter) => client.typed(parameter.text, UNKNOWN_TYPE)
    if (prepare && (text === 'begin' || text === 'commit'))
      return client.unsafe(text + statements.edition, [], PREPARED)
    // Statements without parameters are mostly run once, and each prepared one stays in the server's memory.
    if (!prepare || statements.mayVary(text, parameters) || !(parameters.length > 0 || text.startsWith('select')))
      return client.unsafe(text, parameters.map(untyped), UNPREPARED)
    const [current, values] = [(whole ?? text) + statements.edition, whole ? [] : parameters]
    return statements.mayPrepare(current, values, !('release' in client))
      ? client.unsafe(current, values.map(textOf), PREPARED)
      : client.unsafe(current, values.map(untyped), UNPREPARED)
  }

  function toOutcome(host: Host, client: Client, result: postgres.RowList<DataRow[]>): Outcome | Promise<Outcome> {
    const rows = new Array<DataRow>(result.length)
    for (let index = 0; index < rows.length; index++) rows[index] = result[index] as DataRow
    const outcome = { rows, count: result.count ?? result.length, command: result.command }
    if (OUTDATES_STATEMENTS.test(outcome.command)) statements.renew()
    statements.saw(result.statement)
    if (rows.length === 0) return outcome
    // Under load V8 makes the driver's records of a query in its old space, from where they would keep these rows alive.
    result.length = 0
    return arrays.finish(outcome, result.columns, {
      execute: (statement) => send({ host, client }, statement, undefined),
    })
  }

  /** `before` goes in the same round trip. `failed` takes the driver's own error. */
  function send(
    { host, client, before }: Route,
    statement: Statement,
    signal: AbortSignal | undefined,
    failed: (error: unknown) => Promise<Outcome> = (error) => fail(host, error, statement, signal),
  ): Promise<Outcome> {
    const query = toQuery(client, statement)
    const needsFloats = !host.exact && RETURNS_ROWS.test(statement.text)
    const needsGuard = readOnly && host.writable && !CONTROLS_TRANSACTION.test(statement.text)
    if (!before && !needsFloats && !needsGuard)
      return (signal ? cancellable(query, signal) : query).then((result) => toOutcome(host, client, result), failed)
    // Behind a pooler, a setting lasts only for its transaction, which a batch is.
    const leading = [before, needsFloats && plain(EXACT_FLOATS), needsGuard && plain(READ_ONLY)].filter(
      (first) => !!first,
    )
    const batch = client.batch([...leading.map((first) => toQuery(client, first)), query])
    if (signal) query.signal(signal) // Cancelling a part cancels the batch.
    return batch.then((results) => toOutcome(host, client, results.at(-1) as postgres.RowList<DataRow[]>), failed)
  }

  /** The error to throw, and the host that takes writes if this one has stopped doing so. */
  async function diagnose(host: Host, cause: unknown, statement: Statement, signal: AbortSignal | undefined) {
    const error = noted(host, cause, statement, signal)
    return { error, writable: isReadOnly(error) && !readOnly ? await hosts.findWritable(host) : undefined }
  }

  /** The host to try next, if this one could not be connected to. */
  async function hostAfter(host: Host, cause: unknown, signal?: AbortSignal): Promise<Host | undefined> {
    if (!host.hasOthers || !isUnsent(cause)) return undefined
    hosts.doubt(host)
    return hosts.current ?? find(signal)
  }

  /** A write that a read-only host refused has not run, so it can go to the writable one. */
  function sendAlone(host: Host, statement: Statement, signal: AbortSignal | undefined): Promise<Outcome> {
    return send({ host, client: host.pool }, statement, signal, async (cause) => {
      const { error, writable } = await diagnose(host, cause, statement, signal)
      const next = isOutdated(cause) ? host : (writable ?? (await hostAfter(host, cause, signal)))
      if (next) return send({ host: next, client: next.pool }, statement, signal)
      throw error
    })
  }

  function connectionOf(host: Host, client: postgres.ReservedSql): Connection {
    let held: Statement | undefined
    return {
      execute(statement, signal) {
        const before = held
        held = statement.company === 'next' && !before ? statement : undefined
        if (held) return Promise.resolve({ rows: [], count: 0, command: '' })
        return send({ host, client, before }, statement, signal, async (cause) => {
          throw (await diagnose(host, cause, statement, signal)).error
        })
      },
      release: () => client.release(),
    }
  }

  function reserveAt(host: Host, signal: AbortSignal | undefined, mayMoveOn: boolean): Promise<Connection> {
    const pending = host.pool.reserve()
    return (signal ? pending.signal(signal) : pending).then(
      (reserved) => connectionOf(host, reserved),
      async (cause) => {
        const next = mayMoveOn && (await hostAfter(host, cause, signal))
        return next ? reserveAt(next, signal, false) : fail(host, cause, undefined, signal)
      },
    )
  }

  function execute(statement: Statement, signal?: AbortSignal): Promise<Outcome> {
    const host = hosts.current
    return host ? sendAlone(host, statement, signal) : find(signal).then((found) => sendAlone(found, statement, signal))
  }

  const lookUps = gatheringLookUps(execute, async (reads) => {
    const host = hosts.current ?? (await find())
    const { pool } = host
    if (!host.exact || (readOnly && host.writable))
      return Promise.all(reads.map((statement) => sendAlone(host, statement, undefined)))
    return pool.batch(reads.map((statement) => toQuery(pool, statement))).then(
      (results) => {
        const outcomes = results.map((result) => toOutcome(host, pool, result))
        return outcomes.some(isThenable) ? Promise.all(outcomes) : (outcomes as Outcome[])
      },
      async (error) =>
        (await hostAfter(host, error)) ? Promise.all(reads.map((read) => execute(read))) : fail(host, error, reads[0]),
    )
  })

  return {
    singleConnection: false,
    execute(statement, signal) {
      // One that may be cancelled goes alone, since that would cancel its whole batch.
      if (statement.company && prepare && !signal) return lookUps.ask(statement)
      lookUps.flush() // Nothing overtakes them.
      return execute(statement, signal)
    },
    reserve(signal) {
      lookUps.flush()
      const host = hosts.current
      return host ? reserveAt(host, signal, true) : find(signal).then((found) => reserveAt(found, signal, false))
    },
    // A turn later, when look-ups that were already asked for have been sent.
    close: () => nextTurn().then(() => hosts.close(5000)),
  }
}
