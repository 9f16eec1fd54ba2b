// What a file is, going by its first bytes. Formats that hold others are opened further in uploads/containers.ts.
import { mediaTypeFor } from '../headers/media-types.ts'
import { isTextual, PDF, PLAIN_TEXTS, SIGNATURES, TEXT_SIGNATURES } from './uploads/formats.ts'

/** How much of a file's start is needed to judge it. */
export const HEAD_BYTES = 4096

/** Tab, line breaks and escape, as in the WHATWG's MIME Sniffing standard, the end mark of DOS, and the separators in barcodes. */
const TEXT_CONTROLS = [0x09, 0x0a, 0x0b, 0x0c, 0x0d, 0x1a, 0x1b, 0x1c, 0x1d, 0x1e]

/** The text, in any code page, or `undefined`. Binary formats have control bytes within their first few. */
function asText(head: Buffer): string | undefined {
  const mark = head.toString('hex', 0, 2)
  const bytes =
    mark === 'fffe' || mark === 'feff'
      ? Buffer.from(new TextDecoder(mark === 'fffe' ? 'utf-16le' : 'utf-16be').decode(head))
      : head
  return bytes.some((byte) => byte < 0x20 && !TEXT_CONTROLS.includes(byte)) ? undefined : bytes.toString().trimStart()
}

/** The media types that a file could be given, likeliest first. */
export function typesOf(head: Buffer): readonly string[] {
  const start = head.toString('latin1')
  if (/^(\xef\xbb\xbf)?\s*%PDF/.test(start)) return PDF
  // Text that happens to start like a signature ("BM", "ID3", "GIF89a") is still text.
  if (asText(head) !== undefined) return ['text/plain']
  return SIGNATURES.find(([pattern]) => pattern.test(start))?.[1] ?? ['application/octet-stream']
}

/** The narrower types that a text file could be given. Its name only chooses among those that fit its content. */
export function kindsOfText(head: Buffer, name: string): string[] {
  const text = asText(head) ?? ''
  const stated = TEXT_SIGNATURES.find(([pattern]) => pattern.test(text))?.[1] ?? []
  const isMarkup = stated.includes('text/html') || stated.includes('text/xml')
  function fits(type: string): boolean {
    if (type === 'image/svg+xml') return stated.includes(type)
    if (type === 'text/html' || type === 'text/markdown') return true
    if (type.endsWith('json')) return stated.includes('application/json')
    return isTextual(type) && type.endsWith('xml') === isMarkup
  }
  const named = mediaTypeFor(name) ?? ''
  return [...(fits(named) ? [named] : []), ...stated, ...(isMarkup ? [] : PLAIN_TEXTS)]
}
