import { tmpdir } from 'node:os'
import { checkOptions, numberOptions } from '../base/options.ts'
import { absolutePath } from '../base/project/path.ts'
import { Refusal } from '../base/refusal.ts'
import {
  contentEncoding,
  decodeForm,
  decodeJson,
  decompress,
  hasBody,
  isJsonInDisguise,
  isMultipartInDisguise,
  type MediaType,
  mediaType,
  readBytes,
  unparsedBodies,
} from '../http/bodies/body.ts'
import { checkTypeRules } from '../http/bodies/uploads/type-rules.ts'
import { type FieldList, toFieldMap } from '../http/bodies/urlencoded.ts'
import { settleMethodField } from '../http/request/method-override.ts'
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

const LABELS = { JSON: 'application/json', multipart: 'multipart/form-data, with its boundary' }
const NO_BYTES = Buffer.alloc(0)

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
    types: types && checkTypeRules(types),
    folder: absolutePath(folder),
  }
}

/** Reads the request's body into `req.body`. */
export function parseBody(options: ParseBodyOptions = {}): Plugin {
  checkOptions('parseBody()', options, ['json', 'form', 'raw', 'maxBytes', 'maxDepth', 'maxFields', 'uploads'])
  const { json = true, form = true, raw = true, uploads = {}, ...given } = options
  const limits = numberOptions('parseBody', { maxBytes: 1024 * 1024, maxDepth: 128, maxFields: 10_000 }, given)

  const multipart = uploads && { ...limits, ...uploadLimits(uploads) }

  function setForm(req: Req, fields: FieldList): void {
    req.formList = fields
    req.body = toFieldMap(fields)
    if (req.methodField !== undefined) settleMethodField(req)
  }

  async function readUploads(req: Req) {
    if (!multipart) return status(415, { message: 'Multipart forms are not accepted here.' })
    const { fields, files } = await (await import('../http/bodies/uploads/multipart.ts')).readMultipart(req, multipart)
    req.files = files
    return setForm(req, fields)
  }

  const disguiseOf = (bytes: Buffer) =>
    json && isJsonInDisguise(bytes) ? 'JSON' : isMultipartInDisguise(bytes) ? 'multipart' : undefined

  function noteUnparsed(req: Req, essence: string, actual: keyof typeof LABELS | undefined): void {
    const label = essence ? `as ${essence.slice(0, 100)}` : 'with no Content-Type'
    const problem = actual
      ? `The body is ${actual}, but was sent ${label}. Send Content-Type: ${LABELS[actual]}.`
      : `The body was sent ${label}, which this route does not read. Send ${json ? 'application/json' : 'a form'}.`
    unparsedBodies.set(req, { body: req.body, refusal: () => new Refusal(415, problem) })
    const remedy = actual === 'JSON' ? ' If this route reads rawBody, give it parseBody({ json: false }).' : ''
    if (actual) req.log.warn(`${problem} Until then it is not in req.body.${remedy}`)
  }

  async function read(req: Req, kind: 'json' | 'form' | undefined, { essence, charset }: MediaType): Promise<void> {
    const sent = await readBytes(req, limits.maxBytes)
    if (raw) req.rawBody = sent
    if (sent.length === 0) return
    if (!kind) return noteUnparsed(req, essence, essence.startsWith('multipart/') ? undefined : disguiseOf(sent))
    const encoding = contentEncoding(req)
    const bytes = encoding ? await decompress(sent, encoding, limits.maxBytes) : sent
    if (kind === 'json') req.body = decodeJson(bytes, charset, limits.maxDepth)
    else {
      setForm(req, decodeForm(bytes, charset, limits.maxFields))
      const actual = disguiseOf(bytes)
      if (actual) noteUnparsed(req, essence, actual)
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
      if (!req.route || req.raw.readableFlowing !== null) return
      if (!hasBody(req)) {
        // A webhook signs an empty body too.
        if (raw && req.method !== 'GET' && req.method !== 'HEAD') req.rawBody = NO_BYTES
        return
      }
      const type = mediaType(req.headers['content-type'])
      const { essence } = type
      if (json && (essence === 'application/json' || essence.endsWith('+json'))) return read(req, 'json', type)
      if (form && essence === 'application/x-www-form-urlencoded') return read(req, 'form', type)
      if (essence === 'multipart/form-data') return readUploads(req)
      return raw ? read(req, undefined, type) : noteUnparsed(req, essence, undefined)
    },
  }
}
