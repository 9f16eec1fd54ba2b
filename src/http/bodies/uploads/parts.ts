// Splits a multipart body into its parts. Busboy's own layer skips a part that it cannot read and decodes names
// leniently, both in silence, so this uses the splitter beneath it.
import { Dicer } from '@fastify/busboy'
import { Refusal } from '../../../base/refusal.ts'

/** By lower-case name, with each byte as one character. */
export type PartHeaders = Readonly<Record<string, readonly string[] | undefined>>

interface Part {
  readonly content: Dicer.PartStream
  headers?: PartHeaders
  isAnnounced?: boolean
}

const MAX_HEADER_BYTES = 8192

export const malformed = (detail = ''): Refusal =>
  new Refusal(400, `The multipart body is malformed${detail && `: ${detail}`}.`)

/** Yields each part's headers and then its bytes. It reads no faster than its caller does. */
export async function* splitParts(
  chunks: AsyncIterable<Buffer>,
  boundary: string,
): AsyncGenerator<PartHeaders | Buffer> {
  // The parts are emptied after every chunk, so they need never ask it to wait. It cuts headers off at its own limit
  // without a word, so that is set above ours.
  const config = { boundary, partHwm: 2 ** 30, maxHeaderSize: 4 * MAX_HEADER_BYTES }
  const splitter = new Dicer(config)
  const open: Part[] = []
  let isComplete = false
  splitter.on('part', (content) => {
    const part: Part = { content }
    open.push(part)
    content.on('error', () => {}).on('header', (headers) => Object.assign(part, { headers }))
  })
  const ended = new Promise<boolean>((resolve) =>
    splitter.on('error', () => resolve(false)).on('finish', () => resolve(true)),
  )
  void ended.then(() => {
    isComplete = true
  })

  for await (const chunk of chunks) {
    try {
      if (!isComplete) splitter.write(chunk)
    } catch {
      throw malformed()
    }
    const parts = open.splice(0)
    open.push(...parts.slice(-1))
    for (const part of parts) {
      if (!part.headers && part !== open[0]) throw malformed('a part has no headers')
      if (!part.headers) break
      if (!part.isAnnounced) {
        if (JSON.stringify(part.headers).length > MAX_HEADER_BYTES) throw malformed("a part's headers are too long")
        part.isAnnounced = true
        yield part.headers
      }
      for (let bytes = part.content.read(); bytes !== null; bytes = part.content.read()) yield bytes
    }
  }
  if (!isComplete) splitter.end()
  if (!(await ended)) throw malformed()
  if (open[0] && !open[0].headers) throw malformed('a part has no headers')
}
