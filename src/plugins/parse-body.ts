import { tmpdir } from 'node:os'
import { checkOptions, numberOptions } from '../base/options.ts'
import { absolutePath } from '../base/path.ts'
import { contentEncoding, decodeForm, decodeJson, decompress, hasBody, mediaType, readBytes } from '../http/body.ts'
import { toFieldMap } from '../http/urlencoded.ts'
import { type Plugin, type Req, status } from '../index.ts'

export interface ParseBodyOptions {
  /** Parses `application/json` and `+json` types into `req.body`. Default `true`. */
  json?: boolean
  /** Parses URL-encoded forms into `req.body` and `req.formList`. Default `true`. */
  form?: boolean
  /** Keeps the bytes in `req.rawBody`. With `false`, a body of any other type stays unread in `req.raw`. Default `true`. */
  raw?: boolean
  /** Applies before and after decompression. Default 1 MiB. */
  maxBytes?: number
  /** Levels of JSON nesting. Default 128. */
  maxDepth?: number
  /** Fields in a form. Default 10,000. */
  maxFields?: number
  /** Multipart forms, whose files go to `req.files`. With `false`, they are refused with 415. */
  uploads?: UploadOptions | false
}

interface UploadOptions {
  /** The whole request. Default 100 MiB. */
  maxBytes?: number
  /** One file. Default: `maxBytes`. */
  maxFileBytes?: number
  /** Default 100. */
  maxFiles?: number
  /** Media types that are accepted, judged by content: `['image/*', 'application/pdf']`. Default: all. */
  types?: readonly string[]
  /** Where temporary files go. Default: the system's folder for them. */
  folder?: string | URL
}

function uploadLimits({ types, folder = tmpdir(), ...given }: UploadOptions) {
  const whole = given.maxBytes ?? 100 * 1024 * 1024
  const { maxBytes, ...limits } = numberOptions(
    'uploads',
    { maxBytes: whole, maxFileBytes: whole, maxFiles: 100 },
    given,
  )
  return {
    maxUploadBytes: maxBytes,
    ...limits,
    types: types?.map((type) => type.toLowerCase()),
    folder: absolutePath(folder),
  }
}

/** Reads the request's body into `req.body`. */
export function parseBody(options: ParseBodyOptions = {}): Plugin {
  checkOptions('parseBody()', options, ['json', 'form', 'raw', 'maxBytes', 'maxDepth', 'maxFields', 'uploads'])
  const { json = true, form = true, raw = true, uploads = {}, ...given } = options
  const limits = numberOptions('parseBody', { maxBytes: 1024 * 1024, maxDepth: 128, maxFields: 10_000 }, given)

  const multipart = uploads && { ...limits, ...uploadLimits(uploads) }

  async function readUploads(req: Req) {
    if (!multipart) return status(415, { message: 'Multipart forms are not accepted here.' })
    const { fields, files } = await (await import('../http/multipart.ts')).readMultipart(req, multipart)
    req.formList = fields
    req.body = toFieldMap(fields)
    req.files = files
    return undefined
  }

  async function read(req: Req, kind: 'json' | 'form' | undefined, charset: string): Promise<void> {
    const sent = await readBytes(req, limits.maxBytes)
    if (raw) req.rawBody = sent
    if (!kind || sent.length === 0) return
    const encoding = contentEncoding(req)
    const bytes = encoding ? await decompress(sent, encoding, limits.maxBytes) : sent
    if (kind === 'json') req.body = decodeJson(bytes, charset, limits.maxDepth)
    else {
      req.formList = decodeForm(bytes, charset, limits.maxFields)
      req.body = toFieldMap(req.formList)
    }
  }

  return {
    name: 'parseBody',
    single: true,
    info: {
      json,
      form,
      raw,
      ...limits,
      uploads: multipart && {
        maxBytes: multipart.maxUploadBytes,
        maxFiles: multipart.maxFiles,
        types: multipart.types,
      },
    },
    preRequest(req) {
      // With no route, nothing will use the body. If it is being read, an earlier plugin has it.
      if (!req.route || !hasBody(req) || req.raw.readableFlowing !== null) return
      const { essence, charset } = mediaType(req.headers['content-type'])
      if (json && (essence === 'application/json' || essence.endsWith('+json'))) return read(req, 'json', charset)
      if (form && essence === 'application/x-www-form-urlencoded') return read(req, 'form', charset)
      if (essence === 'multipart/form-data') return readUploads(req)
      return raw ? read(req, undefined, charset) : undefined
    },
  }
}
