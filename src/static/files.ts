import { readdir, stat } from 'node:fs/promises'
import { extname } from 'node:path'
import { checkOptions } from '../base/options.ts'
import { absolutePath } from '../base/path.ts'
import { type Html, html } from '../http/html.ts'
import { splitPath } from '../http/path.ts'
import { redirect, status } from '../http/replies.ts'
import { headersOf, type Reply, type ReplyInit } from '../http/reply.ts'
import type { Req } from '../http/req.ts'
import { absent, locate } from './locate.ts'
import { mediaTypeOf, sendFile } from './send-file.ts'

export interface FilesOptions extends Pick<ReplyInit, 'headers'> {
  /** Files that stand for their folder. Default `['index.html']`. */
  index?: readonly string[]
  /** Lists a folder that has no index file. Default `false`. */
  listing?: boolean
  /** One media type for every file, or types by extension: `{ '.gpx': 'application/gpx+xml' }`. */
  type?: string | Readonly<Record<`.${string}`, string>>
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

/** The action behind `r.files`. */
export function filesAction(
  routePath: string,
  location: string | URL,
  options: FilesOptions,
): (req: Req) => Reply | Promise<Reply> {
  checkOptions('r.files()', options, ['index', 'listing', 'type', 'headers'])
  const { index = ['index.html'], listing = false, type = {} } = options
  const root = absolutePath(location)
  const headers = headersOf(options)
  const send = (path: string, name: string) =>
    sendFile(path, {
      headers,
      type: typeof type === 'string' ? type : (type[extname(name) as `.${string}`] ?? mediaTypeOf(name)),
    })

  if (!routePath.endsWith('/*')) return () => send(root, root)

  return async (req) => {
    // Not req.params['*'], where an encoded slash looks like a real one.
    const names = req.segments.slice(splitPath(req.route?.path ?? routePath).length - 1)
    const path = await locate(root, names)
    const stats = path === undefined ? undefined : await stat(path).catch(absent)
    if (path === undefined || !stats) return status(404)
    if (!stats.isDirectory()) return req.path.endsWith('/') ? status(404) : send(path, names.at(-1) ?? root)

    // Relative links in a folder's page work only under a final slash. A relative redirect cannot leave the site.
    const addSlash = () => redirect(`./${encodeURIComponent(req.segments.at(-1) ?? '')}/${req.search}`, { status: 301 })
    for (const name of index) {
      const file = await locate(root, [...names, name])
      if (file !== undefined) return req.path.endsWith('/') ? send(file, name) : addSlash()
    }
    if (!listing) return status(404)
    return req.path.endsWith('/') ? listFolder(path, `/${req.segments.join('/')}`) : addSlash()
  }
}
