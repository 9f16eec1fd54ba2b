import { promisify } from 'node:util'
import { brotliDecompress, gunzip, inflate } from 'node:zlib'
import { codeOf } from '../../base/error.ts'
import { Refusal } from '../../base/refusal.ts'
import type { Req } from '../request/req.ts'
import { decoderFor, readMark } from './charset.ts'
import { type FieldList, parseUrlencoded } from './urlencoded.ts'

export interface MediaType {
  /** Such as `application/json`, in lower case. */
  essence: string
  charset: string | undefined
}

export function mediaType(header = ''): MediaType {
  const lower = header.toLowerCase()
  const end = lower.indexOf(';')
  if (end === -1) return { essence: lower.trim(), charset: undefined }
  return { essence: lower.slice(0, end).trim(), charset: /;\s*charset\s*=\s*"?([^\s";]+)/.exec(lower)?.[1] }
}

export function hasBody({ raw, headers }: Req): boolean {
  const length = headers['content-length']
  if (length !== undefined) return length !== '0'
  return 'stream' in raw ? !raw.stream.endAfterHeaders : headers['transfer-encoding'] !== undefined
}

/** Requests whose bytes did not become the `body` that their sender meant. A route with a body schema refuses them. */
export const unparsedBodies = new WeakMap<Req, { body: unknown; refusal(): Refusal }>()

/** Whether bytes that came under another label are a JSON object or list. */
export function isJsonInDisguise(bytes: Buffer): boolean {
  if (!/^(\xef\xbb\xbf)?\s*[[{]/.test(bytes.toString('latin1', 0, 64))) return false
  try {
    JSON.parse(bytes.toString().trim())
    return true
  } catch {
    return false
  }
}

/** A client that sets the Content-Type by hand, and then sends `FormData`. */
export const isMultipartInDisguise = (bytes: Buffer): boolean =>
  /^--[^\r\n]{1,70}\r\ncontent-(disposition|type):/i.test(bytes.toString('latin1', 0, 100))

export function tooLarge(limit: number, option: string): Refusal {
  return new Refusal(413, `The body is larger than the limit of ${limit} bytes (${option}).`)
}

export function cutShort(): Refusal {
  return new Refusal(400, 'The connection closed before the whole body arrived.')
}

/** Collects the body, and gives up as soon as it is known to be too large. */
export function readBytes({ raw, headers }: Req, maxBytes: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    if (Number(headers['content-length']) > maxBytes) return reject(tooLarge(maxBytes, 'maxBytes'))
    if (raw.readableEnded) return resolve(Buffer.alloc(0))
    if (raw.destroyed) return reject(cutShort())
    const chunks: Buffer[] = []
    let size = 0
    const collect = (chunk: Buffer) => {
      size += chunk.length
      if (size <= maxBytes) return void chunks.push(chunk)
      chunks.length = 0
      raw.off('data', collect)
      reject(tooLarge(maxBytes, 'maxBytes'))
    }
    raw.on('data', collect)
    // An HTTP/2 request that its client resets still ends, so `aborted` tells the two apart.
    raw.on('end', () =>
      raw.aborted ? reject(cutShort()) : resolve(chunks.length === 1 && chunks[0] ? chunks[0] : Buffer.concat(chunks)),
    )
    raw.on('close', () => raw.readableEnded || reject(cutShort()))
  })
}

const DECOMPRESSORS = new Map([
  ['gzip', promisify(gunzip)],
  ['x-gzip', promisify(gunzip)],
  ['deflate', promisify(inflate)],
  ['br', promisify(brotliDecompress)],
])

export function contentEncoding({ headers }: Req): string | undefined {
  const encoding = headers['content-encoding']?.trim().toLowerCase()
  return encoding === '' || encoding === 'identity' ? undefined : encoding
}

export async function decompress(bytes: Buffer, encoding: string, maxBytes: number): Promise<Buffer> {
  const run = DECOMPRESSORS.get(encoding)
  if (!run)
    throw new Refusal(415, `The content encoding "${encoding}" is not supported. Use gzip, deflate or br.`, {
      'accept-encoding': 'gzip, deflate, br',
    })
  try {
    return await run(bytes, { maxOutputLength: maxBytes })
  } catch (error) {
    throw codeOf(error) === 'ERR_BUFFER_TOO_LARGE'
      ? tooLarge(maxBytes, 'maxBytes')
      : new Refusal(400, `The body is not valid ${encoding} data.`)
  }
}

/** Code that walks a value recursively, `JSON.stringify` included, overflows the stack on deep nesting. */
function exceedsDepth(text: string, maxDepth: number): boolean {
  if (text.length <= maxDepth) return false
  let depth = 0
  let inString = false
  for (let index = 0; index < text.length; index++) {
    const code = text.charCodeAt(index)
    if (code === 0x22) inString = !inString
    else if (inString) index += code === 0x5c ? 1 : 0
    else if (code === 0x5d || code === 0x7d) depth--
    else if ((code === 0x5b || code === 0x7b) && ++depth > maxDepth) return true
  }
  return false
}

/** `undefined` for an empty body. */
export function decodeJson(bytes: Buffer, charset: string | undefined, maxDepth: number): unknown {
  const mark = readMark(bytes)
  const text = decoderFor(mark?.charset ?? charset ?? 'utf-8', 'JSON body')(mark?.rest ?? bytes)
  if (text === '') return undefined
  if (exceedsDepth(text, maxDepth))
    throw new Refusal(400, `The JSON is nested deeper than the limit of ${maxDepth} levels (maxDepth).`)
  try {
    return JSON.parse(text)
  } catch (error) {
    // The parser's own message quotes the body, which may hold a password.
    const position = /at position \d+/.exec(String(error))?.[0]
    throw new Refusal(400, `The body is not valid JSON${position ? ` ${position}` : ''}.`)
  }
}

/** Browsers put a form's charset in a hidden field of this name, and never in the header. */
function charsetField(bytes: Buffer): string | undefined {
  return bytes.includes('_charset_=')
    ? /(?:^|&)_charset_=([\w-]+)(?:&|$)/.exec(bytes.toString('latin1'))?.[1]?.toLowerCase()
    : undefined
}

export function decodeForm(bytes: Buffer, charset: string | undefined, maxFields: number): FieldList {
  const mark = readMark(bytes)
  const label = mark?.charset ?? charset ?? charsetField(bytes) ?? 'utf-8'
  // In UTF-16 even "&" takes two bytes, so such a body is converted before it is split.
  if (label.startsWith('utf-16'))
    return decodeForm(Buffer.from(decoderFor(label, 'form')(mark?.rest ?? bytes)), 'utf-8', maxFields)
  return parseUrlencoded((mark?.rest ?? bytes).toString('latin1'), decoderFor(label, 'form'), maxFields)
}
