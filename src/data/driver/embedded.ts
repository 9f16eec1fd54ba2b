import { setImmediate as nextTurn } from 'node:timers/promises'
import type { PGlite } from '@electric-sql/pglite'
import { KilonovaError, messageOf } from '../../base/error.ts'
import { loadPeer } from '../../base/project/optional-peer.ts'
import type { Statement } from '../sql/sql.ts'
import { READERS } from '../sql/wire.ts'
import { ArrayTypes } from './array-types.ts'
import { openDataFolder } from './data-folder.ts'
import { DatabaseError, type DataRow, type Driver, type Outcome, type ServerReport, strayBegin } from './driver.ts'
import { extensionAdvice, loadExtensions } from './extensions.ts'
import { Mutex } from './mutex.ts'

interface EmbeddedSettings {
  dataDir: string | undefined
  connectionWaitMs: number
  readOnly: boolean
}

/** PGlite starts without the settings that ALTER DATABASE has stored. */
const STORED_SEARCH_PATH = `select set_config('search_path', substr(setting, 13), false) from pg_db_role_setting, unnest(setconfig) as setting
  where setrole = 0 and setdatabase = (select oid from pg_database where datname = current_database()) and starts_with(setting, 'search_path=')`

const STATEMENTS_PER_LOG_CHECK = 100
const MAX_LOG_BYTES = 32 * 1024 * 1024

/** PGlite runs no checkpointer, so its write-ahead log would grow until it closes, and all be replayed after a kill. */
async function checkpointIfDue(db: PGlite): Promise<void> {
  try {
    const { rows } = await db.query(
      `select 1 from pg_control_checkpoint() where pg_current_wal_lsn() - redo_lsn > ${MAX_LOG_BYTES}`,
    )
    if (rows.length > 0) await db.query('checkpoint')
  } catch {
    // Such as under a role that may not. That is no fault of the statement that is waiting.
  }
}

async function start(folder: string | undefined): Promise<{ db: PGlite; unlock(): void }> {
  const { PGlite } = await loadPeer(
    '@electric-sql/pglite',
    'The embedded database',
    () => import('@electric-sql/pglite'),
  )
  const extensions = await loadExtensions()
  if (folder === undefined) return { db: await PGlite.create({ extensions }), unlock() {} }
  const { path, unlock } = await openDataFolder(folder, async (fresh) => (await PGlite.create(fresh)).close())
  try {
    return { db: await PGlite.create(path, { extensions }), unlock }
  } catch (cause) {
    unlock()
    throw new KilonovaError(
      'KN_DATA_DIR',
      `The embedded database in ${folder} did not open: ${messageOf(cause)}. It needs the minor version of @electric-sql/pglite that made it.`,
      { cause },
    )
  }
}

/** PGlite: PostgreSQL inside this process, with one connection. With no folder, it lives in memory. */
export async function openEmbedded({ dataDir, connectionWaitMs, readOnly }: EmbeddedSettings): Promise<Driver> {
  const { db, unlock } = await start(dataDir)
  if (dataDir) await db.query(STORED_SEARCH_PATH)
  if (readOnly) await db.query('set default_transaction_read_only = on')
  db.parsers = { ...READERS }
  db.serializers = {}
  const mutex = new Mutex(connectionWaitMs)
  const arrays = new ArrayTypes()
  let sinceLogCheck = 0

  async function execute({ text, parameters }: Statement, signal?: AbortSignal): Promise<Outcome> {
    // PGlite never waits for I/O, so a loop of statements would keep timers and sockets from ever running.
    await nextTurn()
    if (++sinceLogCheck >= STATEMENTS_PER_LOG_CHECK && db.ready && !db.isInTransaction()) {
      sinceLogCheck = 0
      await checkpointIfDue(db)
    }
    signal?.throwIfAborted()
    if (parameters.length > 65_533)
      throw new KilonovaError('KN_BAD_QUERY', 'Too many parameters. Pass a list as one: = any(…).')
    try {
      const result = await db.query<DataRow>(
        text,
        parameters.map((parameter) => parameter.text),
      )
      const outcome = { rows: result.rows, count: result.rowCount ?? result.rows.length, command: result.command ?? '' }
      const columns = result.fields.map(({ name, dataTypeID }) => ({ name, type: dataTypeID }))
      return arrays.finish(outcome, columns, { execute })
    } catch (error) {
      if (error instanceof Error && 'severity' in error) {
        const message = error.message + extensionAdvice(error.message)
        throw new DatabaseError({ ...(error as unknown as ServerReport), message }, { text, parameters })
      }
      throw new KilonovaError('KN_UNAVAILABLE', `The embedded database failed: ${messageOf(error)}`)
    }
  }

  /** A transaction left open here would take in everyone else's statements. */
  async function executeAlone(statement: Statement, signal: AbortSignal | undefined): Promise<Outcome> {
    const outcome = await execute(statement, signal)
    if (!db.isInTransaction()) return outcome
    await db.query('rollback')
    throw strayBegin()
  }

  return {
    singleConnection: true,
    execute: (statement, signal) => mutex.hold(() => executeAlone(statement, signal), signal),
    async reserve(signal) {
      await mutex.acquire(signal)
      return { execute, release: () => mutex.release() }
    },
    async close() {
      await mutex.acquire().catch(() => {}) // A transaction that never ends must not keep the folder locked.
      await db.close().finally(unlock)
      mutex.release()
    },
  }
}
