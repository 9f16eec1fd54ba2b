import type { Stats } from 'node:fs'
import { basename, sep } from 'node:path'
import { refusePromise } from '../base/async/unawaited.ts'
import { absolutePath } from '../base/project/path.ts'
import { mergeHeaders } from '../http/headers/headers.ts'
import { mediaTypeFor } from '../http/headers/media-types.ts'
import { BYTES_TYPE, type StatusReply, status } from '../http/replies/basic.ts'
import { type BuiltInReply, genuine, headersOf, type ReplyInit, type Res, statusOf } from '../http/replies/reply.ts'
import type { IncomingRequest } from '../http/request/incoming-request.ts'
import { checkPreconditions, chooseRange } from './conditional.ts'
import type { Content, Contents } from './contents.ts'
import { locate } from './locate.ts'
import { modifiedMs } from './version.ts'

export interface SendFileInit extends ReplyInit {
  /** The media type. Default: by extension. */
  type?: string | undefined
  /** Makes the browser save the file: under its own name, or the one given. */
  download?: boolean | string | undefined
  /** The folder that the path is relative to and cannot leave. Give it whenever a client has a say in the path. */
  root?: string | URL | undefined
}

export interface FileReply extends BuiltInReply<'file'> {
  readonly path: string
  readonly root: string | undefined
  /** @internal What `r.files` has just learnt of the file. */
  stats?: { readonly path: string; readonly found: Stats } | undefined
}

export function mediaTypeOf(path: string): string {
  const type = mediaTypeFor(path) ?? BYTES_TYPE
  return type.startsWith('text/') || type === 'application/json' ? `${type}; charset=utf-8` : type
}

/** A path under a root may start with `/` or `./`, or spell out the root itself. */
function below(root: string, location: string | URL): string {
  const path = location instanceof URL ? absolutePath(location) : String(location)
  const prefix = root.endsWith(sep) ? root : root + sep
  return path.startsWith(prefix) ? path.slice(prefix.length).replaceAll(sep, '/') : path.replace(/^(\.?\/)+/, '')
}

/** A file, with ETag, conditional requests and ranges. A missing file is a 404. */
export function sendFile(location: string | URL, init: SendFileInit = {}): FileReply {
  refusePromise(location, 'sendFile()')
  const root = init.root === undefined ? undefined : absolutePath(init.root)
  const path = root === undefined ? absolutePath(location) : below(root, location)
  const { type = mediaTypeOf(path), download } = init
  // Its type is that of what it holds. Saved as a file, it stays as it is.
  const coding = !download && type === 'image/svg+xml' && /\.svgz$/i.test(path) && { 'content-encoding': 'gzip' }
  const headers = headersOf({
    headers: { 'content-type': type, ...coding, ...headersOf({ headers: init.headers }) },
    download: download === true ? basename(path) : download,
  })
  return { type: 'file', path, root, status: statusOf(init), headers, [genuine]: true }
}

/** Sends a file that a user uploaded, as a download that the browser will neither show nor run. */
export function sendUpload(
  { path, name, type }: { path: string; name: string; type?: string },
  init?: ReplyInit & Pick<SendFileInit, 'root'>,
): FileReply {
  const headers = {
    'x-content-type-options': 'nosniff',
    'content-security-policy': "default-src 'none'; sandbox",
    ...headersOf({ headers: init?.headers }),
  }
  const download = (typeof init?.download === 'string' && init.download) || name || 'download'
  return sendFile(path, { ...init, headers, type: type ?? BYTES_TYPE, download })
}

async function describe(file: Content, reply: FileReply, req: IncomingRequest): Promise<Res | StatusReply> {
  const { stats } = file
  req.cachesByDefault = reply.headers?.['cache-control'] === undefined
  const headers = mergeHeaders({ 'cache-control': 'no-cache' }, reply.headers)
  let code = reply.status ?? 200
  let range = { start: 0, end: stats.size - 1 }

  // A file sent as an error page, or in answer to a POST, is not the resource that the client's validators speak of.
  if (code === 200 && (req.method === 'GET' || req.method === 'HEAD')) {
    const version = { etag: String(headers.etag ?? (await file.tag())), modifiedMs: modifiedMs(stats) }
    headers.etag = version.etag
    if (!headers['content-encoding']) headers['accept-ranges'] = 'bytes'
    if (version.modifiedMs) headers['last-modified'] = new Date(version.modifiedMs).toUTCString()
    const verdict = checkPreconditions(req.headers, version)
    if (verdict) return verdict === 304 ? { status: 304, headers, body: undefined } : status(412)
    // Clients count a compressed file's bytes before or after unpacking it. Only its ETag shows which they hold.
    const isPlain = !headers['content-encoding'] || req.headers['if-range'] === version.etag
    const asked = req.method === 'GET' && isPlain ? chooseRange(req.headers, version, stats.size) : undefined
    if (asked === 'unsatisfiable') return status(416, { headers: { 'content-range': `bytes */${stats.size}` } })
    if (asked) {
      code = 206
      range = asked
      headers['content-range'] = `bytes ${asked.start}-${asked.end}/${stats.size}`
    }
  }
  headers['content-length'] = String(range.end - range.start + 1)
  return { status: code, headers, body: stats.size === 0 ? undefined : file.read(range) }
}

export async function handleFile(
  reply: FileReply,
  req: IncomingRequest,
  contents: Contents,
): Promise<Res | StatusReply> {
  const path = reply.root === undefined ? reply.path : await locate(reply.root, reply.path.split('/'))
  const file = path && (await contents.open(path, reply.stats?.path === path ? reply.stats.found : undefined))
  if (!file) return status(404)
  let streaming = false
  try {
    const answer = await describe(file, reply, req)
    streaming = answer.body !== undefined
    return answer
  } finally {
    if (!streaming) await file.close()
  }
}
