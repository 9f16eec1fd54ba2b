import { setMaxListeners } from 'node:events'
import postgres from 'postgres'
import { KilonovaError } from '../../base/error.ts'
import { quote } from '../sql/sql.ts'
import { waitedTooLong } from './driver.ts'
import { type Address, openSocket } from './socket.ts'
import { type DatabaseUrl, malformedUrl, type Tls } from './url.ts'

// Chooses among the hosts of a URL. The driver's own choice takes a standby for writable, and changes with each connection.

type PoolOptions = postgres.Options<Record<string, postgres.PostgresType>>

interface Facts {
  readonly standby: boolean
  readonly writable: boolean
  /** Whether floats are sent with all their digits. A pooler may not pass that setting on. */
  readonly exact: boolean
  readonly schema: string | null
  readonly path: string
}

interface Pool {
  readonly pool: postgres.Sql
  /** Sets what is called when a connection closes. */
  watch(onClose: () => void): void
  /** Lets running statements finish, for at most this long if it is given. */
  end(timeoutMs?: number): Promise<void>
}

/** A pool of connections to one host, and what that host was when it was found. */
export interface Host extends Pool, Facts {
  readonly address: string
  /** Whether the URL names others. */
  readonly hasOthers: boolean
}

export interface Search {
  readonly url: DatabaseUrl
  readonly options: PoolOptions
  readonly waitMs: number
  readonly signal?: AbortSignal
}

/** The driver opens nothing until it is given a query. */
export function addressesOf({ forDriver }: DatabaseUrl): Address[] {
  try {
    const { host, port } = postgres(forDriver.reveal()).options
    return host.map((name, index) => ({ host: name, port: port[index] ?? 5432 }))
  } catch {
    throw malformedUrl() // The parser's own error would print the URL.
  }
}

export async function factsOf(pool: postgres.Sql): Promise<Facts> {
  const [facts] = await pool.unsafe<[Facts]>(`select pg_is_in_recovery() as standby,
    current_setting('transaction_read_only') = 'off' as writable, current_setting('extra_float_digits')::int > 0 as exact,
    current_schema()::text as schema, current_setting('search_path') as path`)
  return facts
}

function openPool(
  { url, options }: Search,
  address: Address,
  connectMs: number,
  tls: Tls | undefined,
  settings: Record<string, string>,
): Pool {
  const closing = new AbortController()
  setMaxListeners(0, closing.signal)
  let watcher = () => {}
  const pool = postgres(url.forDriver.reveal(), {
    host: [address.host],
    port: [address.port],
    ssl: false,
    socket: () => openSocket(address, tls, connectMs, closing.signal),
    connect_timeout: connectMs / 1000,
    connection: settings,
    fetch_types: false,
    onnotice: () => {},
    onclose: () => watcher(),
    // The default grows to 20 s, for which the app would stay down after the database is back.
    backoff: (attempt) => Math.min(0.02 * 2 ** attempt, 0.5),
    ...options,
  })
  // The driver has read them by now, but would make a helper for each at the start of every transaction.
  pool.options.types = {}
  return {
    pool,
    watch(onClose) {
      watcher = onClose
    },
    async end(timeoutMs) {
      const timer = timeoutMs === undefined ? undefined : setTimeout(() => closing.abort(), timeoutMs)
      await pool.end(timeoutMs === undefined ? {} : { timeout: timeoutMs / 1000 })
      clearTimeout(timer)
      closing.abort()
    },
  }
}

function unreachableSchema(schema: string): KilonovaError {
  return new KilonovaError(
    'KN_BAD_OPTION',
    `The parameter "schema" of the database URL does not get past the connection pooler. Run: alter role … set search_path = ${quote(schema)}`,
  )
}

/** A setting from the URL that the server, or a pooler, does not know or allow. */
const isBadSetting = ({ code, message }: postgres.PostgresError) =>
  ['42704', '42602', '42601', '22023', '55P02'].includes(code) || /startup parameter/.test(message)

/** Connects to one host, and again in another way while the answer calls for one. */
async function reach(search: Search, address: Address, connectMs: number, signal: AbortSignal): Promise<Pool & Facts> {
  const { schema } = search.url
  let { tls } = search.url
  // As in the embedded database, whatever the server's own settings.
  const settings: Record<string, string> = { TimeZone: 'UTC', DateStyle: 'ISO', extra_float_digits: '3' }
  if (search.url.setsZone) delete settings.TimeZone
  for (;;) {
    signal.throwIfAborted()
    const opened = openPool(search, address, connectMs, tls, { ...settings })
    const drop = () => opened.end(0)
    signal.addEventListener('abort', drop)
    try {
      const facts = await factsOf(opened.pool)
      if (!schema || facts.schema === schema || facts.path === quote(schema)) return { ...opened, ...facts }
      if (settings.search_path) throw unreachableSchema(schema)
      settings.search_path = quote(schema)
    } catch (error) {
      void drop()
      if (!(error instanceof postgres.PostgresError)) throw error
      if (settings.extra_float_digits && error.message.includes('extra_float_digits'))
        delete settings.extra_float_digits
      else if (schema && settings.search_path && error.message.includes('search_path')) throw unreachableSchema(schema)
      else if (isBadSetting(error))
        throw new KilonovaError('KN_BAD_OPTION', `The database refuses a parameter of its URL: ${error.message}.`)
      // The server's rules may admit this user only without TLS.
      else if (error.code === '28000' && tls?.optional) tls = undefined
      else throw error
    } finally {
      signal.removeEventListener('abort', drop)
    }
    void drop()
  }
}

function fits({ standby, writable }: Facts, wanted: DatabaseUrl['wanted']): boolean {
  if (wanted === 'any') return true
  if (wanted === 'read-only') return !writable
  return wanted === undefined || wanted === 'read-write' ? writable : standby !== (wanted === 'primary')
}

/**
 * Finds the first host that is what `target_session_attrs` asks for. Without that, it is a writable one if there is one.
 * Each host gets a short head start on the next, so a silent one costs little.
 */
export async function findHost(search: Search): Promise<Host> {
  const { url, waitMs } = search
  const addresses = addressesOf(url)
  const hasOthers = addresses.length > 1
  const connectMs = Math.min(url.connectMs ?? waitMs, hasOthers ? waitMs / 2 : waitMs)
  const ended = new AbortController()
  setMaxListeners(0, ended.signal)
  const reached: Host[] = []
  const failures: unknown[] = []
  let chosen: Host | undefined
  let finish = () => {}
  const finished = new Promise<void>((resolve) => {
    finish = resolve
  })
  const timers = [setTimeout(finish, waitMs)]
  search.signal?.addEventListener('abort', finish)

  const attempts: Promise<void>[] = []
  for (const address of addresses) {
    const attempt = reach(search, address, connectMs, ended.signal).then(
      (found) => {
        const host = { ...found, address: `${address.host}:${address.port}`, hasOthers }
        if (ended.signal.aborted) return void host.end(0)
        reached.push(host)
        if (fits(host, url.wanted)) chosen ??= host
        if (chosen) finish()
      },
      (error) => void failures.push(error),
    )
    attempts.push(attempt)
    const headStart = new Promise((resolve) =>
      timers.push(setTimeout(resolve, Math.min(500, connectMs / addresses.length))),
    )
    await Promise.race([attempt, headStart, finished])
    if (chosen || search.signal?.aborted) break
  }
  await Promise.race([Promise.all(attempts), finished])
  for (const timer of timers) clearTimeout(timer)
  search.signal?.removeEventListener('abort', finish)
  ended.abort()

  if (url.wanted === undefined || url.wanted === 'prefer-standby') chosen ??= reached[0]
  for (const host of reached) if (host !== chosen) void host.end(0)
  if (chosen) return chosen
  if (reached.length > 0) throw new Error(`No host that answers is ${url.wanted}, as target_session_attrs requires.`)
  // A host that said why it refuses tells more than one that is down.
  const refusal = failures.find((error) => error instanceof KilonovaError || error instanceof postgres.PostgresError)
  throw refusal ?? failures[0] ?? waitedTooLong(waitMs)
}
