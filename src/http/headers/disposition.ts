// The Content-Disposition header: written for a download, and read from a part of a multipart form.
import { decoderFor } from '../bodies/charset.ts'

/** RFC 6266: a plain name for old clients, and the exact one percent-encoded. */
export function disposition(name: string, kind = 'attachment'): string {
  const plain = name.replace(/[^\x20-\x7e]|["%/\\]/g, '_')
  if (plain === name) return `${kind}; filename="${name}"`
  const exact = encodeURIComponent(name.toWellFormed().replace(/[\p{Cc}/\\]/gu, '_'))
  return `${kind}; filename="${plain}"; filename*=UTF-8''${exact.replace(/['()*]/g, (mark) => `%${mark.charCodeAt(0).toString(16)}`)}`
}

// Browsers escape no backslash and other clients do, so a value is tried with escapes first and then without.
const PARAMETER =
  /;[ \t]*([^\s;="]+)[ \t]*=[ \t]*(?:"((?:[^"\\]|\\.)*)"(?=[ \t]*(?:;|$))|"([^"]*)"(?=[ \t]*(?:;|$))|([^;]*))/gs

/** The parameters of a header such as `form-data; name="a"`, by lower-case name. */
export function parametersOf(header: string): Map<string, string> {
  const found = new Map<string, string>()
  for (const [, name = '', escaped, quoted, bare = ''] of header.matchAll(PARAMETER))
    found.set(name.toLowerCase(), escaped?.replace(/\\(["\\])/g, '$1') ?? quoted ?? bare.trim())
  return found
}

/** Replaces escapes such as `%E9`, which `pattern` captures the digits of, with their bytes. */
export function unescapeBytes(text: string, pattern: RegExp): Buffer {
  return Buffer.from(
    text.replace(pattern, (_, digits: string) => String.fromCharCode(Number.parseInt(digits, 16))),
    'latin1',
  )
}

/** RFC 8187's `UTF-8'en'M%C3%A4rz`. `undefined` if it is not of that form. */
export function extendedValue(text: string | undefined): string | undefined {
  const [, charset, value = ''] = /^([\w-]+)'[^']*'(.*)$/.exec(text ?? '') ?? []
  return charset && decoderFor(charset.toLowerCase(), 'file name')(unescapeBytes(value, /%([\da-f]{2})/gi))
}

/** A hand-written header whose file name is not ASCII, in the one form that every browser reads alike. */
export function withEncodedName(header: string): string {
  const parameters = parametersOf(header)
  const name = extendedValue(parameters.get('filename*')) ?? parameters.get('filename')
  return name === undefined ? header : disposition(name, header.slice(0, header.indexOf(';')).trim())
}
