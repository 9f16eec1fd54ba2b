// What a part's headers say of it: its names, its charset, and how its bytes were wrapped for the journey.
import { Refusal } from '../../../base/refusal.ts'
import { extendedValue, parametersOf, unescapeBytes } from '../../headers/disposition.ts'
import { mediaType } from '../body.ts'
import { decoderFor, headerText, NOT_ASCII } from '../charset.ts'
import { malformed, type PartHeaders } from './parts.ts'

/** Gives the bytes that a chunk stands for. Without one, it gives the last of them. */
type Unwrap = (chunk?: Buffer) => Buffer

export interface PartInfo {
  readonly field: string
  /** `undefined` for a part that is no file, and `''` for a file input that was left empty. */
  readonly fileName: string | undefined
  readonly charset: string | undefined
  readonly unwrap: Unwrap
}

const NOTHING = Buffer.alloc(0)
const EQUALS_ESCAPE = /=([\da-f]{2})/gi

/** An escape may straddle two chunks, so `cut` says how much of the text so far is whole. */
function unwrapping(cut: (text: string) => number, decode: (text: string) => Buffer, ignored?: RegExp): Unwrap {
  let held = ''
  return (chunk) => {
    const more = chunk?.toString('latin1') ?? ''
    const text = held + (ignored ? more.replace(ignored, '') : more)
    const end = chunk ? cut(text) : text.length
    held = text.slice(end)
    return decode(text.slice(0, end))
  }
}

function unwrapperFor(encoding: string, field: string): Unwrap {
  if (/^([78]bit|binary)$/.test(encoding)) return (chunk) => chunk ?? NOTHING
  if (encoding === 'quoted-printable') {
    return unwrapping(
      (text) => text.length - (/=.?$/s.exec(text.slice(-2))?.[0].length ?? 0),
      (text) => unescapeBytes(text.replace(/=\r?\n/g, ''), EQUALS_ESCAPE),
    )
  }
  if (encoding !== 'base64')
    throw new Refusal(
      415,
      `"${field}" has the transfer encoding "${encoding}", which is not supported. Send its bytes as they are.`,
    )
  let isPadded = false
  function decode(text: string): Buffer {
    // Node.js would pass over what is not base64, and stop at the first padding.
    if (text && (isPadded || text.length % 4 === 1 || !/^[A-Za-z\d+/]*={0,2}$/.test(text)))
      throw new Refusal(400, `"${field}" is not valid base64.`)
    isPadded ||= text.endsWith('=')
    return Buffer.from(text, 'base64')
  }
  return unwrapping((text) => text.length - (text.length % 4), decode, /[\r\n\t ]/g)
}

/** RFC 2047's `=?utf-8?B?…?=`, which .NET and mail libraries write. */
function withoutEncodedWords(text: string): string {
  return text.replace(
    /=\?([\w-]+)\?([bq])\?([^?\s]*)\?=(?:\s+(?==\?))?/gi,
    (_, charset: string, kind: string, data: string) =>
      decoderFor(
        charset.toLowerCase(),
        'file name',
      )(/b/i.test(kind) ? Buffer.from(data, 'base64') : unescapeBytes(data.replaceAll('_', ' '), EQUALS_ESCAPE)),
  )
}

function nameIn(parameters: ReadonlyMap<string, string>, key: string, charset: string | undefined): string | undefined {
  const exact = extendedValue(parameters.get(`${key}*`))
  const given = parameters.get(key)
  if (exact !== undefined || given === undefined) return exact
  const text =
    charset && charset !== 'utf-8' && NOT_ASCII.test(given)
      ? decoderFor(charset, 'name of a part')(Buffer.from(given, 'latin1'))
      : headerText(given)
  // The HTML standard has browsers escape these three, and nothing else.
  return withoutEncodedWords(text).replace(/%(22|0D|0A)/g, decodeURIComponent)
}

/** `formCharset` is what the request or its `_charset_` field has declared. */
export function describePart(headers: PartHeaders, formCharset: string | undefined): PartInfo {
  const parameters = parametersOf(headers['content-disposition']?.[0] ?? '')
  const field = nameIn(parameters, 'name', formCharset)
  if (field === undefined) throw malformed('a part has no name')
  const fileName = nameIn(parameters, 'filename', formCharset)
    ?.split(/[/\\]/)
    .at(-1)
    ?.replace(/\p{Cc}/gu, '')
    .replace(/^\.\.?$/, '')
  const { essence, charset = formCharset } = mediaType(headers['content-type']?.[0])
  if (fileName === undefined && essence.startsWith('multipart/'))
    throw new Refusal(415, `"${field}" is itself multipart. Send each file as a part of its own.`)
  const encoding = headers['content-transfer-encoding']?.[0]?.trim().toLowerCase() || 'binary'
  return { field, fileName, charset, unwrap: unwrapperFor(encoding, field) }
}
