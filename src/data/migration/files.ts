import { readdir } from 'node:fs/promises'
import { join } from 'node:path'
import { codeOf, KilonovaError } from '../../base/error.ts'
import { importSource } from '../../base/project/import-source.ts'
import type { Repo } from '../repo/repo.ts'
import type { Sql } from '../sql/sql.ts'

/** Statements to run in order, or a function that does the work. */
export type Steps = readonly Sql[] | ((repo: Repo) => Promise<unknown>)

/** The default export of a migration file. */
export interface Migration {
  /** The version of this file's format. Only a baseline needs 2. */
  format: 1 | 2
  /** The tables that it makes. In a database that already has them all, it is recorded and not run. */
  baseline?: readonly string[]
  /** What no schema describes, and generated migrations leave as it is: `table`, `table.column` or `table.index`. */
  keep?: readonly string[]
  up: Steps
  /** Without it, the migration cannot be rolled back. */
  down?: Steps
  /** With `false`, runs outside a transaction, as `create index concurrently` must. */
  transaction?: boolean
}

export interface MigrationFile {
  /** The timestamp that the file's name starts with. */
  readonly version: string
  readonly name: string
  readonly path: string
}

/** Oldest first. */
export async function listMigrations(folder: string): Promise<MigrationFile[]> {
  const entries = await readdir(folder).catch((error) => {
    throw codeOf(error) === 'ENOENT'
      ? new KilonovaError('KN_MIGRATION', `There is no migrations folder at ${folder}.`)
      : error
  })
  const files = new Map<string, MigrationFile>()
  for (const entry of entries.sort()) {
    if (!/^[^.].*(?<!\.d)\.m?[jt]s$/.test(entry)) continue
    const [, version, name] = /^(\d{14})_([\w-]+)\.\w+$/.exec(entry) ?? []
    if (!version || !name)
      throw new KilonovaError(
        'KN_MIGRATION',
        `${entry} must be named like 20260301093000_create_posts.ts, or be moved out of ${folder}.`,
      )
    if (files.has(version))
      throw new KilonovaError(
        'KN_MIGRATION',
        `Two migrations have the timestamp ${version}. Change that of the newer one.`,
      )
    files.set(version, { version, name, path: join(folder, entry) })
  }
  return [...files.values()]
}

export async function loadMigration({ path }: MigrationFile): Promise<Migration> {
  const migration = (await importSource(path)).default as Partial<Migration> | undefined
  if (
    migration?.format === (migration?.baseline ? 2 : 1) &&
    (Array.isArray(migration.up) || typeof migration.up === 'function')
  )
    return migration as Migration
  const problem =
    Number(migration?.format) > 2
      ? 'has a format that needs a newer Kilonova'
      : 'must export default { format: 1, up, down }, or { format: 2, baseline, up }'
  throw new KilonovaError('KN_MIGRATION', `${path} ${problem}.`)
}

/** All that the migrations in a folder say to keep. */
export async function keptBy(folder: string): Promise<string[]> {
  const kept: string[] = []
  for (const file of await listMigrations(folder)) kept.push(...((await loadMigration(file)).keep ?? []))
  return kept
}

/** Now, or just after the newest migration if that is later. */
export async function nextVersion(folder: string): Promise<string> {
  const newest = Number((await listMigrations(folder)).at(-1)?.version ?? 0)
  return String(Math.max(Number(new Date().toISOString().replace(/\D/g, '').slice(0, 14)), newest + 1))
}
