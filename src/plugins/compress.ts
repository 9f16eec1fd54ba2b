import { pipeline, Readable, Transform } from 'node:stream'
import { promisify } from 'node:util'
import { brotliCompress, constants, createBrotliCompress, createGzip, gzip } from 'node:zlib'
import { numberOptions } from '../base/options.ts'
import { acceptedEncodings, addVary, wrongLength } from '../http/headers/headers.ts'
import type { Plugin, Res } from '../index.ts'

export interface CompressOptions {
  /** Smaller bodies are sent as they are. Default 1024. */
  minBytes?: number
}

const COMPRESSIBLE = /^(text\/(?!event-stream)|application\/(json|javascript|xml|wasm|x-ndjson)\b|[^;]+\+(json|xml)\b)/i

// Brotli's own default, 11, is meant for compressing ahead of time and is a hundred times slower.
const BROTLI = { params: { [constants.BROTLI_PARAM_QUALITY]: 4 } }

// A stream is flushed chunk by chunk, so that what it yields reaches the client without waiting for more.
const ENCODINGS = {
  br: {
    whole: (body: string | Uint8Array) => promisify(brotliCompress)(body, BROTLI),
    stream: () => createBrotliCompress({ ...BROTLI, flush: constants.BROTLI_OPERATION_FLUSH }),
  },
  gzip: {
    whole: (body: string | Uint8Array) => promisify(gzip)(body),
    stream: () => createGzip({ flush: constants.Z_SYNC_FLUSH }),
  },
}

function sizeOf({ body, headers }: Res): number {
  return body instanceof Readable
    ? Number(headers['content-length'] ?? Number.POSITIVE_INFINITY)
    : Buffer.byteLength(body ?? '')
}

/** The writer cannot see a body that falls short of its stated length, once that is compressed. */
function expecting(length: number): Transform {
  let seen = 0
  return new Transform({
    transform(chunk: Buffer, _encoding, done) {
      seen += chunk.length
      done(seen > length ? wrongLength(length) : null, chunk)
    },
    flush: (done) => done(seen < length ? wrongLength(length) : null),
  })
}

/** These spoke of the bytes before compression. */
function weaken(headers: Res['headers']): void {
  delete headers['content-length']
  delete headers['accept-ranges']
  if (typeof headers.etag === 'string' && !headers.etag.startsWith('W/')) headers.etag = `W/${headers.etag}`
}

/** Compresses text responses with Brotli or gzip, as the client prefers. */
export function compress(options: CompressOptions = {}): Plugin {
  const { minBytes } = numberOptions('compress', { minBytes: 1024 }, options)
  return {
    name: 'compress',
    info: { minBytes },
    postRequest(req, res) {
      const { headers, body, status } = res
      if (
        !COMPRESSIBLE.test(String(headers['content-type'])) ||
        headers['content-encoding'] ||
        headers['cache-control']?.includes('no-transform')
      )
        return
      addVary(headers, 'Accept-Encoding')
      const [encoding] = acceptedEncodings(req.headers['accept-encoding']?.toString())
      // A 304 names the version that the client has, which was the compressed one if its tag is weak.
      if (status === 304 && req.headers['if-none-match']?.includes(`W/${headers.etag}`)) weaken(headers)
      if (!encoding || body === undefined || (status >= 204 && status <= 206)) return
      const size = sizeOf(res)
      if (size < minBytes) return
      headers['content-encoding'] = encoding
      weaken(headers)
      if (!(body instanceof Readable)) {
        return ENCODINGS[encoding].whole(body).then((compressed) => {
          res.body = compressed
        })
      }
      if (req.method === 'HEAD') return // Its source is never to be read.
      // A failure destroys the compressor too, which is how the writer hears of it.
      const compressor = ENCODINGS[encoding].stream()
      pipeline([body, ...(Number.isFinite(size) ? [expecting(size)] : []), compressor], () => {})
      res.body = compressor
      return undefined
    },
  }
}
