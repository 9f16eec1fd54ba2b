// Opens files for sending. Small ones, such as stylesheets, are kept in memory for as long as the disk says that they are the same.
import { constants, type Stats } from 'node:fs'
import { open, stat } from 'node:fs/promises'
import type { Readable } from 'node:stream'
import { fileStream, type Range } from './file-stream.ts'
import { absent } from './locate.ts'
import { FileTags, tagOf, versionOf } from './version.ts'

const MAX_FILE_BYTES = 128 * 1024
const MAX_KEPT_BYTES = 16 * 1024 * 1024
/** What an entry costs besides its bytes. */
const OVERHEAD_BYTES = 1024

export interface Content {
  readonly stats: Stats
  tag(): Promise<string> | string
  /** A stream closes the file. */
  read(range: Range): Readable | Buffer
  /** For when it is not read. */
  close(): Promise<void> | void
}

function inMemory(stats: Stats, bytes: Buffer, tag: string): Content {
  // A copy, since a plugin may write to it.
  return { stats, tag: () => tag, read: ({ start, end }) => Buffer.from(bytes.subarray(start, end + 1)), close() {} }
}

export class Contents {
  readonly #tags = new FileTags()
  readonly #kept = new Map<string, Content>()
  #keptBytes = 0

  /** `undefined` if there is no such file. `known` is what the caller has just learnt of it. */
  async open(path: string, known?: Stats): Promise<Content | undefined> {
    const seen = known ?? (await stat(path).catch(absent))
    if (!seen?.isFile()) return undefined
    const kept = this.#kept.get(versionOf(seen) ?? '')
    if (kept) return kept
    // Without O_NONBLOCK, a named pipe put in its place would hold a thread until someone wrote to it.
    const file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK).catch(absent)
    if (!file) return undefined
    let content: Content | undefined
    try {
      const stats = await file.stat()
      if (!stats.isFile()) return undefined
      const version = versionOf(stats)
      if (version !== undefined && stats.size <= MAX_FILE_BYTES) {
        const { buffer, bytesRead } = await file.read(Buffer.alloc(stats.size), 0, stats.size, 0)
        if (bytesRead === stats.size && versionOf(await file.stat()) === version)
          return this.#keep(version, inMemory(stats, buffer, tagOf(buffer)))
      }
      content = {
        stats,
        tag: () => this.#tags.of(file, stats),
        read: (range) => fileStream(file, stats, range),
        close: () => file.close(),
      }
      return content
    } finally {
      if (!content) await file.close()
    }
  }

  #keep(version: string, content: Content): Content {
    if (this.#keptBytes >= MAX_KEPT_BYTES) {
      this.#kept.clear()
      this.#keptBytes = 0
    }
    this.#keptBytes += content.stats.size + OVERHEAD_BYTES
    this.#kept.set(version, content)
    return content
  }
}
