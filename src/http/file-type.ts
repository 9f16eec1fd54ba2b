import { filetypemime } from 'magic-bytes.js'

/** How much of a file's start is needed to judge it. */
export const HEAD_BYTES = 4096

/** Tab, line feed, form feed, carriage return and escape, as in the WHATWG's MIME Sniffing standard. */
const TEXT_CONTROLS = [0x09, 0x0a, 0x0c, 0x0d, 0x1b]

function isText(head: Buffer): boolean {
  // In any code page. Binary formats have control bytes within their first few.
  return !head.some((byte) => byte < 0x20 && !TEXT_CONTROLS.includes(byte))
}

/** The media types that a file could be, going by its first bytes; likeliest first. Formats built on ZIP look alike. */
export function typesOf(head: Buffer): string[] {
  const matches = filetypemime(head)
    .filter(Boolean)
    .map((type) => type.replace(/;.*/, ''))
  // Text that happens to start like a signature ("BM", "MZ", "GIF89a") is still text.
  if (isText(head)) return matches.includes('application/pdf') ? ['application/pdf'] : ['text/plain']
  return matches.length > 0 ? matches : ['application/octet-stream']
}

/** `image/*` leaves out SVG, which can hold script. */
export function isAllowedType(type: string, allowed: readonly string[]): boolean {
  return allowed.some(
    (rule) => rule === type || (rule.endsWith('/*') && type.startsWith(rule.slice(0, -1)) && !type.includes('svg')),
  )
}
