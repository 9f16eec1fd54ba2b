import { setTimeout as sleep } from 'node:timers/promises'
import { KilonovaError, messageOf } from '../../base/error.ts'
import { wholeNumber } from '../../base/options.ts'
import { absolutePath } from '../../base/project/path.ts'
import { gatewayOf, type Repo } from '../repo/repo.ts'
import { raw, sql } from '../sql/sql.ts'
import { readRelations } from './catalog.ts'
import { encryptionAdvice } from './encrypted.ts'
import { listMigrations, loadMigration, type Migration, type MigrationFile, type Steps } from './files.ts'
import { type Entry, findHistory, type History } from './history.ts'
import { localName } from './paths.ts'

export interface MigrationStatus {
  version: string
  name: string
  /** `missing` has been applied, but has no file: normal while an older release still runs. */
  state: 'applied' | 'pending' | 'missing'
}

export interface Migrator {
  /** Applies every pending migration, also one older than those already applied. Returns their names. */
  migrate(): Promise<string[]>
  /** Undoes the `count` (1) migrations that were applied last. Returns their names. */
  rollback(count?: number): Promise<string[]>
  status(): Promise<MigrationStatus[]>
}

/** Part of the stored format: releases that run side by side must agree on it. It spells "kilonova". */
const LOCK_KEY = raw('7739836660462876257')
/** A migration may rightly take longer than the repo's own time limit. This is the longest that a timer allows. */
const NO_LIMIT = { timeoutMs: 2 ** 31 - 1 }

const label = ({ version, name }: Entry) => `${version}_${name}`

/**
 * Runs `work` while no other migrator does. The lock is polled for, because a session that waited for it inside a
 * statement would deadlock with `create index concurrently`.
 */
async function underLock<T>(repo: Repo, inTransaction: boolean, work: () => Promise<T>): Promise<T> {
  const tryLock = async (take: string) =>
    (await repo.query(sql`select ${raw(take)}(${LOCK_KEY}) as held`))[0]?.held === true
  for (;;) {
    let done: { value: T } | undefined
    if (inTransaction) {
      const result = await repo.transaction(async () =>
        (await tryLock('pg_try_advisory_xact_lock')) ? { value: await work() } : undefined,
      )
      if (!result.ok) throw result.error
      done = result.value
    } else {
      done = await gatewayOf(repo).pinned(async () => {
        if (!(await tryLock('pg_try_advisory_lock'))) return undefined
        return { value: await work().finally(() => tryLock('pg_advisory_unlock').catch(() => {})) }
      })
    }
    if (done) return done.value
    await sleep(100)
  }
}

async function runSteps(repo: Repo, steps: Steps): Promise<void> {
  if (typeof steps === 'function') await steps(repo)
  else for (const statement of steps) await repo.query(statement, NO_LIMIT)
}

/** Whether the database is one that a baseline describes, as against one that it is to build. */
async function isAdopted(repo: Repo, { baseline = [] }: Migration): Promise<boolean> {
  if (baseline.length === 0) return false
  const relations = await readRelations(repo)
  const current = String((await repo.query(sql`select current_schema()`))[0]?.current_schema)
  const missing = baseline.filter((table) => !relations.has(localName(table, current)))
  if (missing.length === 0 || missing.length === baseline.length) return missing.length === 0
  throw new KilonovaError(
    'KN_MIGRATION',
    `The database has some of this baseline's tables, and lacks ${missing.join(', ')}. Give it all of them, or none.`,
  )
}

/** Returns `false` if another migrator got there first. */
async function step(
  repo: Repo,
  history: History,
  file: MigrationFile,
  migration: Migration,
  direction: 'up' | 'down',
): Promise<boolean> {
  const steps = migration[direction]
  if (!steps) throw new KilonovaError('KN_MIGRATION', `${label(file)} has no down, so it cannot be rolled back.`)
  const inTransaction = migration.transaction !== false
  try {
    return await underLock(repo, inTransaction, async () => {
      if ((await history.has(file.version)) === (direction === 'up')) return false
      if (direction === 'down' || !(await isAdopted(repo, migration))) await runSteps(repo, steps)
      await (direction === 'up' ? history.add(file) : history.remove(file))
      return true
    })
  } catch (cause) {
    const effect = inTransaction ? 'Nothing of it was kept' : 'It has no transaction, so part of it may have been kept'
    const reason = cause instanceof Error ? messageOf(cause) : JSON.stringify(cause)
    throw new KilonovaError(
      'KN_MIGRATION',
      `${label(file)} failed on its way ${direction}. ${effect}. ${encryptionAdvice(cause)}${reason}`,
      {
        cause,
      },
    )
  }
}

async function run(
  repo: Repo,
  history: History,
  files: readonly MigrationFile[],
  direction: 'up' | 'down',
): Promise<string[]> {
  if (files.length > 0) history.checkWritable()
  // All are loaded first, so that a syntax error in the last does not stop the work halfway.
  const loaded: [MigrationFile, Migration][] = []
  for (const file of files) loaded.push([file, await loadMigration(file)])
  const ran: string[] = []
  for (const [file, migration] of loaded)
    if (await step(repo, history, file, migration, direction)) ran.push(label(file))
  return ran
}

/** Applies those of the pending migrations that are chosen. */
export async function migrateOnly(
  repo: Repo,
  folder: string,
  isChosen: (file: MigrationFile) => boolean,
): Promise<string[]> {
  const files = await listMigrations(folder)
  const history = await findHistory(repo, files)
  const applied = new Set(history.entries.map(({ version }) => version))
  return run(
    repo,
    history,
    files.filter((file) => !applied.has(file.version) && isChosen(file)),
    'up',
  )
}

/** Runs the migration files in a folder. Any number of migrators may start at once: each migration runs one time. */
export function migrator(repo: Repo, location: string | URL): Migrator {
  const folder = absolutePath(location)

  return {
    migrate: () => migrateOnly(repo, folder, () => true),
    async rollback(count = 1) {
      const files = await listMigrations(folder)
      const history = await findHistory(repo, files)
      const latest = history.entries.slice(0, wholeNumber('The number of migrations to roll back', count))
      const fileFor = (record: Entry) => {
        const file = files.find(({ version }) => version === record.version)
        if (file) return file
        throw new KilonovaError('KN_MIGRATION', `${label(record)} cannot be rolled back: its file is not in ${folder}.`)
      }
      return run(repo, history, latest.map(fileFor), 'down')
    },
    async status() {
      const all = new Map<string, MigrationStatus>()
      const files = await listMigrations(folder)
      for (const { version, name } of (await findHistory(repo, files)).entries)
        all.set(version, { version, name, state: 'missing' })
      for (const { version, name } of files)
        all.set(version, { version, name, state: all.has(version) ? 'applied' : 'pending' })
      return [...all.values()].sort((a, b) => a.version.localeCompare(b.version))
    },
  }
}
