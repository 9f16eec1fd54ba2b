import { checkOptions, numberOptions } from '../base/options.ts'
import { contentEncoding, decodeForm, decodeJson, decompress, hasBody, mediaType, readBytes } from '../http/body.ts'
import { toFieldMap } from '../http/urlencoded.ts'
import type { Plugin, Req } from '../index.ts'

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
}

/** Reads the request's body into `req.body`. */
export function parseBody(options: ParseBodyOptions = {}): Plugin {
  checkOptions('parseBody()', options, ['json', 'form', 'raw', 'maxBytes', 'maxDepth', 'maxFields'])
  const { json = true, form = true, raw = true, ...given } = options
  const limits = numberOptions('parseBody', { maxBytes: 1024 * 1024, maxDepth: 128, maxFields: 10_000 }, given)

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
    info: { json, form, raw, ...limits },
    preRequest(req) {
      // With no route, nothing will use the body. If it is being read, another parseBody() in the chain has it.
      if (!req.route || !hasBody(req) || req.raw.readableFlowing !== null) return
      const { essence, charset } = mediaType(req.headers['content-type'])
      if (json && (essence === 'application/json' || essence.endsWith('+json'))) return read(req, 'json', charset)
      if (form && essence === 'application/x-www-form-urlencoded') return read(req, 'form', charset)
      return raw ? read(req, undefined, charset) : undefined
    },
  }
}
