// Reads a multipart form within its limits: fields into memory, files to disk.
import { randomUUID } from 'node:crypto'
import { type FileHandle, open, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { Refusal } from '../../../base/refusal.ts'
import { parametersOf } from '../../headers/disposition.ts'
import type { Req, UploadedFile } from '../../request/req.ts'
import { contentEncoding, cutShort, mediaType, tooLarge } from '../body.ts'
import { decoderFor, readMark } from '../charset.ts'
import { type FieldList, tooManyFields, unreadableField } from '../urlencoded.ts'
import { typesOfFile } from './containers.ts'
import { describePart, type PartInfo } from './part-headers.ts'
import { splitParts } from './parts.ts'
import { chooseType } from './type-rules.ts'

export interface MultipartLimits {
  folder: string
  maxUploadBytes: number
  maxFileBytes: number
  maxFiles: number
  types: readonly string[] | undefined
  /** For the names and values of the other fields together. */
  maxBytes: number
  maxFields: number
}

/** Where one part's bytes go. */
interface Sink {
  write(bytes: Buffer): unknown
  end(): unknown
}

/** Leaving this early does not close the connection, which still has to carry the refusal. */
async function* chunksOf({ raw }: Req, maxBytes: number): AsyncGenerator<Buffer> {
  let received = 0
  try {
    for await (const chunk of raw.iterator({ destroyOnReturn: false })) {
      received += chunk.length
      if (received > maxBytes) break
      yield chunk
    }
  } catch {
    throw cutShort()
  }
  if (received > maxBytes) throw tooLarge(maxBytes, 'uploads.maxBytes')
  if (raw.aborted) throw cutShort()
}

class Upload {
  readonly fields: FieldList[number][] = []
  readonly files: UploadedFile[] = []
  readonly #limits: MultipartLimits
  readonly #paths: string[] = []
  #writing: FileHandle | undefined
  #charset: string | undefined
  #fieldBytes = 0
  #parts = 0

  constructor(limits: MultipartLimits) {
    this.#limits = limits
  }

  async read(req: Req): Promise<void> {
    const { maxUploadBytes } = this.#limits
    const { 'content-type': contentType = '', 'content-length': length } = req.headers
    if (Number(length) > maxUploadBytes) throw tooLarge(maxUploadBytes, 'uploads.maxBytes')
    const boundary = parametersOf(contentType).get('boundary')
    // RFC 2046 allows 70 characters, and the splitter can search for a few more.
    if (!boundary || boundary.length > 200) throw new Refusal(400, 'The multipart content type has no usable boundary.')
    this.#charset = mediaType(contentType).charset
    let sink: Sink | undefined
    try {
      for await (const piece of splitParts(chunksOf(req, maxUploadBytes), boundary)) {
        if (Buffer.isBuffer(piece)) await sink?.write(piece)
        else {
          await sink?.end()
          sink = await this.#sinkFor(describePart(piece, this.#charset))
        }
      }
      await sink?.end()
    } finally {
      await this.#writing?.close()
    }
  }

  async removeFiles(): Promise<void> {
    await Promise.all(this.#paths.map((path) => rm(path, { force: true })))
  }

  async #sinkFor(part: PartInfo): Promise<Sink> {
    const { maxFields, maxFiles } = this.#limits
    if (++this.#parts > maxFields + maxFiles + 1) throw tooManyFields(maxFields)
    const { fileName, field, unwrap } = part
    const sink =
      fileName === undefined
        ? this.#field(part)
        : fileName === ''
          ? emptyInput(field)
          : await this.#file(field, fileName)
    return {
      write: (bytes) => sink.write(unwrap(bytes)),
      async end() {
        await sink.write(unwrap())
        await sink.end()
      },
    }
  }

  #field({ field: name, charset = 'utf-8' }: PartInfo): Sink {
    const { maxBytes, maxFields } = this.#limits
    if (this.fields.length === maxFields) throw tooManyFields(maxFields)
    const count = (bytes: number) => {
      this.#fieldBytes += bytes
      if (this.#fieldBytes > maxBytes) throw tooLarge(maxBytes, 'maxBytes')
    }
    count(name.length)
    const chunks: Buffer[] = []
    return {
      write(bytes) {
        count(bytes.length)
        chunks.push(bytes)
      },
      end: () => {
        const bytes = Buffer.concat(chunks)
        const mark = charset.startsWith('utf-16') ? readMark(bytes) : undefined
        try {
          const value = decoderFor(mark?.charset ?? charset, 'form')(mark?.rest ?? bytes)
          this.fields.push([name, value])
          // RFC 7578 4.6: it is the charset of the parts that name none.
          if (name === '_charset_' && value) this.#charset = value.toLowerCase()
        } catch (error) {
          this.fields.push(unreadableField(name, error))
        }
      },
    }
  }

  async #file(field: string, name: string): Promise<Sink> {
    const { folder, maxFiles, maxFileBytes, types } = this.#limits
    if (this.files.length === maxFiles)
      throw new Refusal(413, `The request has more than the limit of ${maxFiles} files (uploads.maxFiles).`)
    // The leading dot hides it from r.files, should the folder ever be served.
    const path = join(folder, `.kilonova-upload-${randomUUID()}`)
    this.#paths.push(path)
    const file = await open(path, 'wx+', 0o600)
    this.#writing = file
    let size = 0
    return {
      write(bytes) {
        size += bytes.length
        if (size > maxFileBytes) throw tooLarge(maxFileBytes, 'uploads.maxFileBytes')
        return bytes.length > 0 && file.appendFile(bytes)
      },
      end: async () => {
        const candidates = await typesOfFile(file, size, name)
        const type = chooseType(candidates, types, name)
        const seen = candidates.includes('image/svg+xml') ? 'image/svg+xml (SVG passes no wildcard)' : candidates[0]
        if (!type)
          throw new Refusal(415, `The file in "${field}" is ${seen}, which is not one of: ${types?.join(', ')}.`)
        await file.close()
        this.files.push({ field, name, type, size, path })
      },
    }
  }
}

/** A file input that was left empty is sent as a part with no file name and no bytes. */
function emptyInput(field: string): Sink {
  return {
    write(bytes) {
      if (bytes.length > 0) throw new Refusal(400, `The file in "${field}" has no name.`)
    },
    end() {},
  }
}

export async function readMultipart(
  req: Req,
  limits: MultipartLimits,
): Promise<{ fields: FieldList; files: UploadedFile[] }> {
  const encoding = contentEncoding(req)
  if (encoding)
    throw new Refusal(415, `The content encoding "${encoding}" is not supported for a multipart body.`, {
      'accept-encoding': 'identity',
    })
  const upload = new Upload(limits)
  req.onFinish(() => upload.removeFiles())
  await upload.read(req)
  return { fields: upload.fields, files: upload.files }
}
