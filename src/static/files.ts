import { type Stats, statSync } from 'node:fs'
import { readdir, stat } from 'node:fs/promises'
import { extname, join } from 'node:path'
import { codeOf, KilonovaError } from '../base/error.ts'
import { checkOptions } from '../base/options.ts'
import { absolutePath } from '../base/project/path.ts'
import { addVary, mergeHeaders } from '../http/headers/headers.ts'
import { redirect, status } from '../http/replies/basic.ts'
import { type Html, html } from '../http/replies/html.ts'
import { headersOf, type Reply, type ReplyInit } from '../http/replies/reply.ts'
import { splitPath } from '../http/request/path.ts'
import type { Req } from '../http/request/req.ts'
import { absent, locate } from './locate.ts'
import { compressedCopy } from './precompressed.ts'
import { mediaTypeOf, sendFile } from './send-file.ts'

export interface FilesOptions extends Pick<ReplyInit, 'headers'> {
  /** Files that stand for their folder. Default `['index.html']`. */
  index?: readonly string[]
  /** Lists a folder that has no index file. Default `false`. */
  listing?: boolean
  /** One media type for every file, or types by extension: `{ '.gpx': 'application/gpx+xml' }`. */
  type?: string | Readonly<Record<`.${string}`, string>>
  /** Sends `app.js.br` or `app.js.gz` for `app.js`, to a client that accepts it. Default `false`. */
  precompressed?: boolean
  /** For a single-page app: the file in this folder that a browser gets for a page that does not exist. */
  fallback?: string
}

async function listFolder(folder: string, title: string): Promise<Html> {
  const names = (await readdir(folder, { withFileTypes: true }))
    .filter((entry) => !entry.name.startsWith('.'))
    .map((entry) => ({ name: entry.name, slash: entry.isDirectory() ? '/' : '' }))
    .sort((a, b) => a.name.localeCompare(b.name))
  const items = names.map(
    ({ name, slash }) => html`<li><a href="./${encodeURIComponent(name)}${slash}">${name}${slash}</a></li>`,
  )
  return html`<!doctype html><meta charset="utf-8"><title>${title}</title><h1>${title}</h1><ul>${items}</ul>`
}

function kindAt(path: string): string {
  try {
    return statSync(path).isDirectory() ? 'is a folder' : 'is a file'
  } catch (error) {
    return codeOf(error) === 'ENOENT' ? 'does not exist' : `cannot be read (${codeOf(error)})`
  }
}

/** What would make every request to an `r.files` route a 404. It is no error, since a build may yet make the folder. */
export function filesProblem(
  routePath: string,
  location: string | URL,
  { fallback }: FilesOptions,
): string | undefined {
  const root = absolutePath(location)
  const isFolderRoute = routePath.endsWith('/*')
  const kind = kindAt(root)
  if (kind === (isFolderRoute ? 'is a file' : 'is a folder'))
    return `${root} ${kind}. A path that ends in /* serves a folder, and any other one file.`
  if (!kind.startsWith('is ')) return `${root} ${kind}. A relative path starts from the working directory.`
  const page = fallback && join(root, fallback)
  return page && kindAt(page) !== 'is a file' ? `Its fallback ${page} ${kindAt(page)}.` : undefined
}

/** The action behind `r.files`. */
export function filesAction(
  routePath: string,
  location: string | URL,
  options: FilesOptions,
): (req: Req) => Reply | Promise<Reply> {
  checkOptions('r.files()', options, ['index', 'listing', 'type', 'headers', 'precompressed', 'fallback'])
  const { index = ['index.html'], listing = false, type = {}, precompressed = false, fallback } = options
  const root = absolutePath(location)
  const isFolderRoute = routePath.endsWith('/*')
  if (fallback !== undefined && (!isFolderRoute || typeof fallback !== 'string'))
    throw new KilonovaError(
      'KN_BAD_OPTION',
      "r.files(): fallback names a file, such as 'index.html', and needs a path that ends in /*.",
    )
  const fallbackNames = fallback?.replace(/^(\.?\/)+/, '').split('/')
  const given = headersOf(options)

  /** `names` lead from the root to `path`, unless the root is itself the file. */
  async function send(req: Req, path: string, names: readonly string[], found?: Stats): Promise<Reply> {
    const name = names.at(-1) ?? root
    const headers = mergeHeaders({}, given)
    // The page names the current assets. And Back would restore it, after a logout too, with all that it had fetched.
    if (names.join('/') === fallbackNames?.join('/')) headers['cache-control'] = 'no-cache, no-store'
    const find = async (suffix: string) =>
      isFolderRoute ? locate(root, [...names.slice(0, -1), name + suffix]) : root + suffix
    const copy = precompressed ? await compressedCopy(req, path, find) : undefined
    if (precompressed) addVary(headers, 'Accept-Encoding')
    if (copy) headers['content-encoding'] = copy.encoding
    const reply = sendFile(copy?.path ?? path, {
      headers,
      type: typeof type === 'string' ? type : (type[extname(name) as `.${string}`] ?? mediaTypeOf(name)),
    })
    reply.stats = found && { path, found }
    return reply
  }

  /** A script or an image that is missing stays a 404, so that nothing takes the page for it. */
  async function missing(req: Req): Promise<Reply> {
    const page = fallbackNames && req.wantsHtml ? await locate(root, fallbackNames) : undefined
    return fallbackNames && page ? send(req, page, fallbackNames) : status(404)
  }

  if (!isFolderRoute) return (req) => send(req, root, [])

  return async (req) => {
    // Not req.params['*'], where an encoded slash looks like a real one.
    const names = req.segments.slice(splitPath(req.route?.path ?? routePath).length - 1)
    const path = await locate(root, names)
    const stats = path === undefined ? undefined : await stat(path).catch(absent)
    if (path === undefined || !stats) return missing(req)
    if (!stats.isDirectory()) return req.path.endsWith('/') ? missing(req) : send(req, path, names, stats)

    // Relative links in a folder's page work only under a final slash. A relative redirect cannot leave the site.
    const addSlash = () => redirect(`./${encodeURIComponent(req.segments.at(-1) ?? '')}/${req.search}`, { status: 301 })
    for (const name of index) {
      const file = await locate(root, [...names, name])
      if (file !== undefined) return req.path.endsWith('/') ? send(req, file, [...names, name]) : addSlash()
    }
    if (!listing) return missing(req)
    return req.path.endsWith('/') ? listFolder(path, `/${req.segments.join('/')}`) : addSlash()
  }
}
