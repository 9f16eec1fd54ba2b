import { existsSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { KilonovaError } from '../../base/error.ts'
import { lockFolder } from './folder-lock.ts'

/** Format 1: `kilonova.json`, PostgreSQL's files in `pg/`, and the claims of processes in `lock/`. */
const FORMAT = 1

export interface DataFolder {
  /** Where PostgreSQL's own files are. */
  readonly path: string
  unlock(): void
}

function checkFormat(folder: string): void {
  const marker = join(folder, 'kilonova.json')
  if (existsSync(join(folder, 'PG_VERSION'))) {
    throw new KilonovaError(
      'KN_DATA_DIR',
      `${folder} holds a database that Kilonova did not make. Choose another dataDir.`,
    )
  }
  if (!existsSync(marker)) {
    writeFileSync(`${marker}.tmp`, `${JSON.stringify({ format: FORMAT })}\n`)
    renameSync(`${marker}.tmp`, marker)
  }
  const { format } = JSON.parse(readFileSync(marker, 'utf8'))
  if (format !== FORMAT)
    throw new KilonovaError('KN_DATA_DIR', `${folder} has format ${format}, which needs a newer Kilonova.`)
}

/** Locks the folder, and has `create` fill it if it is new. A creation that is cut short leaves nothing half made. */
export async function openDataFolder(folder: string, create: (path: string) => Promise<void>): Promise<DataFolder> {
  mkdirSync(folder, { recursive: true, mode: 0o700 })
  const unlock = await lockFolder(folder)
  try {
    checkFormat(folder)
    const path = join(folder, 'pg')
    if (!existsSync(path)) {
      rmSync(`${path}.new`, { recursive: true, force: true })
      await create(`${path}.new`)
      renameSync(`${path}.new`, path)
    }
    return { path, unlock }
  } catch (error) {
    unlock()
    throw error
  }
}
