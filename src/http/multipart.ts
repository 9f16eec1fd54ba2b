import { randomUUID } from 'node:crypto'
import { createWriteStream } from 'node:fs'
import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import type { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { Busboy, type BusboyInstance } from '@fastify/busboy'
import { Refusal } from '../base/refusal.ts'
import { contentEncoding, cutShort, tooLarge } from './body.ts'
import { decoderFor } from './charset.ts'
import { HEAD_BYTES, isAllowedType, typesOf } from './file-type.ts'
import type { Req, UploadedFile } from './req.ts'
import { type FieldList, tooManyFields } from './urlencoded.ts'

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

const malformed = () => new Refusal(400, 'The multipart body is malformed.')
const decodeField = decoderFor('utf-8', 'form')

/** Reads one multipart body: fields into memory, files to disk. */
class Upload {
  readonly fields: [string, string][] = []
  readonly files: UploadedFile[] = []
  readonly #limits: MultipartLimits

  readonly #reads: Promise<void>[] = []
  /** Parts that are still being read. */
  readonly #open = new Set<Readable>()
  #stopped = false
  #fieldBytes = 0

  constructor(limits: MultipartLimits) {
    this.#limits = limits
  }

  async read({ raw, headers }: Req): Promise<void> {
    const { maxUploadBytes, maxFields, maxFiles } = this.#limits
    if (Number(headers['content-length']) > maxUploadBytes) throw tooLarge(maxUploadBytes, 'uploads.maxBytes')
    if (raw.destroyed) throw cutShort()
    const parser = this.#parser(String(headers['content-type']), maxFields + maxFiles + 1)
    let received = 0
    try {
      await new Promise<void>((resolve, reject) => {
        parser.on('file', (field, part, name: string | undefined) => {
          part.on('error', (error) => error.name === 'AbortError' || reject(malformed()))
          if (this.#stopped) return
          this.#open.add(part.once('end', () => this.#open.delete(part)))
          const read = name ? this.#readFile(field ?? '', name, part) : this.#readField(field ?? '', part, name === '')
          this.#reads.push(read.catch(reject))
        })
        parser.on('partsLimit', () => reject(tooManyFields(maxFields))).on('error', () => reject(malformed()))
        parser.on('finish', () => Promise.all(this.#reads).then(() => resolve()))
        raw.on('close', () => (raw.readableEnded && !raw.aborted) || reject(cutShort())).pipe(parser)
        raw.on('data', (chunk: Buffer) => {
          received += chunk.length
          if (received > maxUploadBytes) reject(tooLarge(maxUploadBytes, 'uploads.maxBytes'))
        })
      })
    } finally {
      raw.unpipe(parser)
      this.#stopped = true
      for (const part of this.#open) part.destroy()
    }
  }

  /** Waits for the writers first, or one might create its file after it was removed. */
  async removeFiles(): Promise<void> {
    await Promise.all(this.#reads)
    await Promise.all(this.files.map(({ path }) => rm(path, { force: true })))
  }

  #parser(contentType: string, parts: number): BusboyInstance {
    try {
      // Every part comes as a stream of bytes, so that fields are decoded strictly here and not leniently there.
      return new Busboy({
        headers: { 'content-type': contentType },
        isPartAFile: () => true,
        limits: { parts, headerSize: 8192 },
      })
    } catch {
      throw new Refusal(400, 'The multipart content type has no boundary.')
    }
  }

  async #readField(name: string, part: Readable, isEmptyFileInput: boolean): Promise<void> {
    const { maxBytes, maxFields } = this.#limits
    const field: [string, string] = [name, '']
    if (!isEmptyFileInput && this.fields.push(field) > maxFields) throw tooManyFields(maxFields)
    const chunks: Buffer[] = []
    this.#countFieldBytes(name.length, maxBytes)
    for await (const chunk of part) {
      this.#countFieldBytes(chunk.length, maxBytes)
      chunks.push(chunk)
    }
    if (!isEmptyFileInput) field[1] = decodeField(Buffer.concat(chunks))
    else if (chunks.some((chunk) => chunk.length > 0)) throw new Refusal(400, `The file in "${name}" has no name.`)
  }

  #countFieldBytes(bytes: number, maxBytes: number): void {
    this.#fieldBytes += bytes
    if (this.#fieldBytes > maxBytes) throw tooLarge(maxBytes, 'maxBytes')
  }

  async #readFile(field: string, name: string, part: Readable): Promise<void> {
    const { folder, maxFiles, maxFileBytes, types } = this.#limits
    if (this.files.length === maxFiles)
      throw new Refusal(413, `The request has more than the limit of ${maxFiles} files (uploads.maxFiles).`)
    // The leading dot hides it from r.files, should the folder ever be served.
    const path = join(folder, `.kilonova-upload-${randomUUID()}`)
    const file = { field, name: name.replace(/\p{Cc}/gu, ''), type: '', size: 0, path }
    this.files.push(file)

    let head = Buffer.alloc(0)
    function judge(): void {
      const candidates = typesOf(head)
      file.type = candidates.find((type) => !types || isAllowedType(type, types)) ?? ''
      if (!file.type)
        throw new Refusal(415, `The file in "${field}" is ${candidates[0]}, which is not one of: ${types?.join(', ')}.`)
    }
    async function* checked(chunks: AsyncIterable<Buffer>) {
      for await (const chunk of chunks) {
        file.size += chunk.length
        if (file.size > maxFileBytes) throw tooLarge(maxFileBytes, 'uploads.maxFileBytes')
        if (!file.type) head = Buffer.concat([head, chunk.subarray(0, HEAD_BYTES - head.length)])
        if (!file.type && head.length === HEAD_BYTES) judge()
        yield chunk
      }
      if (!file.type) judge()
    }
    const output = createWriteStream(path, { flags: 'wx', mode: 0o600 })
    const closed = new Promise<void>((resolve) => output.once('close', resolve))
    this.#reads.push(closed)
    await pipeline(checked(part), output)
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
  return { fields: upload.fields, files: [...upload.files] }
}
