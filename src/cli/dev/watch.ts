import { readdir, stat } from 'node:fs/promises'
import { join } from 'node:path'

const SKIPPED = /^(\.(?!env$).*|node_modules|.*~)$/
const SKIPPED_AT_TOP = new Set(['dist', 'test', 'vendor', 'coverage', 'uploads', 'tmp'])
const POLL_MS = 250

const modifiedAt = async (path: string) => (await stat(path).catch(() => undefined))?.mtimeMs ?? 0

async function scan(folder: string, found: Map<string, number>): Promise<Map<string, number>> {
  for (const entry of await readdir(folder, { withFileTypes: true }).catch(() => [])) {
    const path = join(folder, entry.name)
    if (SKIPPED.test(entry.name) || SKIPPED_AT_TOP.has(path) || (entry.name === '.env' && entry.isDirectory())) continue
    // An embedded database changes all the time, wherever it was put.
    if (entry.isDirectory()) await stat(join(path, 'kilonova.json')).catch(() => scan(path, found))
    else found.set(path, await modifiedAt(path))
  }
  return found
}

export interface Change {
  readonly path: string
  readonly isNew: boolean
}

/**
 * Reports the files that changed under the working directory, or among `others`. It polls: fs.watch loses files that
 * editors save by renaming.
 */
export async function watchProject(others: ReadonlySet<string>, onChange: (changes: Change[]) => void): Promise<void> {
  let before = await scan('.', new Map())
  async function poll(): Promise<void> {
    const after = await scan('.', new Map())
    for (const path of others) {
      if (after.has(path)) continue
      const modified = await modifiedAt(path)
      after.set(path, modified)
      if (!before.has(path)) before.set(path, modified)
    }
    const changed = [...new Set([...before.keys(), ...after.keys()])].filter(
      (path) => before.get(path) !== after.get(path),
    )
    const changes = changed.map((path) => ({ path, isNew: !before.has(path) }))
    before = after
    if (changes.length > 0) onChange(changes)
    setTimeout(poll, POLL_MS)
  }
  setTimeout(poll, POLL_MS)
}
