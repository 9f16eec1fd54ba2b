// A file's ETag. Builds and images often give every file one fixed time, so size and time cannot tell versions apart.
// Nor can the inode, which differs between the machines behind one load balancer. The content can.
import { createHash, type Hash } from 'node:crypto'
import type { Stats } from 'node:fs'
import type { FileHandle } from 'node:fs/promises'

/** Hashing more would hold up a video's first bytes. */
const MAX_HASHED_BYTES = 32 * 1024 * 1024
const MAX_REMEMBERED = 10_000
/** File systems count time in ticks, and a second change within the same tick would go unseen. */
const SETTLED_MS = 1000
/** Reproducible builds use 1970, 1980, 1985 or the first day of 2000, which say nothing of when a file changed. */
const EARLIEST_REAL_MS = Date.UTC(2001, 0)

const finished = (hash: Hash) => `"${hash.digest('base64url').slice(0, 22)}"`

export const tagOf = (bytes: Buffer): string => finished(createHash('sha256').update(bytes))

async function hashOf(file: FileHandle, size: number): Promise<string> {
  const hash = createHash('sha256')
  const buffer = Buffer.allocUnsafe(Math.min(size, 256 * 1024))
  for (let position = 0; position < size; ) {
    const { bytesRead } = await file.read(buffer, 0, buffer.length, position)
    if (bytesRead === 0) break
    hash.update(buffer.subarray(0, bytesRead))
    position += bytesRead
  }
  return finished(hash)
}

/** Whole seconds, as in an HTTP date. `NaN` if the file's time cannot be believed. */
export function modifiedMs({ mtimeMs }: Stats): number {
  return mtimeMs < EARLIEST_REAL_MS ? Number.NaN : Math.floor(Math.min(mtimeMs, Date.now()) / 1000) * 1000
}

/** Names one version of one file. `undefined` while it is too fresh for its times to tell. */
export function versionOf({ dev, ino, size, mtimeMs, ctimeMs }: Stats): string | undefined {
  return Math.abs(Date.now() - ctimeMs) < SETTLED_MS ? undefined : `${dev} ${ino} ${size} ${mtimeMs} ${ctimeMs}`
}

/** Hashes each version of a file once. No program can set a file's ctime, so that tells when to hash again. */
export class FileTags {
  readonly #known = new Map<string, Promise<string>>()

  of(file: FileHandle, stats: Stats): Promise<string> | string {
    const { size, mtimeMs, ctimeMs } = stats
    if (size > MAX_HASHED_BYTES) {
      // This differs between machines, which costs a download at worst.
      const times = [size, mtimeMs * 1000, ctimeMs * 1000]
      return `"${times.map((number) => Math.round(number).toString(16)).join('-')}"`
    }
    const key = versionOf(stats)
    if (key === undefined) return hashOf(file, size)
    let tag = this.#known.get(key)
    if (!tag) {
      if (this.#known.size >= MAX_REMEMBERED) this.#known.clear()
      tag = hashOf(file, size)
      this.#known.set(key, tag)
      tag.catch(() => this.#known.delete(key))
    }
    return tag
  }
}
