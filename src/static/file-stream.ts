// A file's bytes as a stream that fails, before its last chunk, if the file was overwritten while it was read.
import type { Stats } from 'node:fs'
import type { FileHandle } from 'node:fs/promises'
import { Readable } from 'node:stream'
import { crc32 } from 'node:zlib'
import { KilonovaError } from '../base/error.ts'

export interface Range {
  readonly start: number
  readonly end: number
}

const CHUNK_BYTES = 64 * 1024

const overwritten = () =>
  new KilonovaError('KN_BAD_REPLY', 'A file was overwritten while it was being sent. Rename a new one into its place.')

async function* chunksOf(file: FileHandle, { start, end }: Range): AsyncGenerator<Buffer> {
  for (let position = start; position <= end; ) {
    const buffer = Buffer.allocUnsafeSlow(Math.min(CHUNK_BYTES, end + 1 - position))
    const { bytesRead } = await file.read(buffer, 0, buffer.length, position)
    if (bytesRead === 0) throw overwritten()
    position += bytesRead
    yield buffer.subarray(0, bytesRead)
  }
}

/** A log that has only grown still has the bytes that were sent. */
async function stillHolds(file: FileHandle, opened: Stats, range: Range, sent: number): Promise<boolean> {
  const { size, mtimeMs, ctimeMs } = await file.stat()
  if (size === opened.size && mtimeMs === opened.mtimeMs && ctimeMs === opened.ctimeMs) return true
  let sum = 0
  for await (const chunk of chunksOf(file, range)) sum = crc32(chunk, sum)
  return sum === sent
}

async function* verified(file: FileHandle, opened: Stats, range: Range): AsyncGenerator<Buffer> {
  let [sum, left] = [0, range.end + 1 - range.start]
  for await (const chunk of chunksOf(file, range)) {
    sum = crc32(chunk, sum)
    left -= chunk.length
    if (left === 0 && !(await stillHolds(file, opened, range, sum))) throw overwritten()
    yield chunk
  }
}

/** The stream closes the file. */
export function fileStream(file: FileHandle, opened: Stats, range: Range): Readable {
  const stream = Readable.from(verified(file, opened, range), { objectMode: false })
  return stream.once('close', () => file.close().catch(() => {}))
}
