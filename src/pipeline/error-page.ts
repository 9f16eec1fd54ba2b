import { readFileSync } from 'node:fs'
import { STATUS_CODES } from 'node:http'
import { fileURLToPath } from 'node:url'
import { inspect } from 'node:util'
import { HTML_TYPE, JSON_TYPE } from '../http/replies/basic.ts'
import { type Html, html } from '../http/replies/html.ts'
import type { Res } from '../http/replies/reply.ts'
import type { Req } from '../http/request/req.ts'
import type { Failure } from '../router/group.ts'
import { adviceFor } from './advice.ts'

export interface ErrorOptions {
  /** Shows the error, its stack and its source to the client. Default: in development only. */
  stackTraces?: boolean
  /** With `false`, errors that have no `r.status` action get no body at all. Default `true`. */
  pages?: boolean
}

/** The lines around the first frame of the stack that is in the application's own code. */
function sourceExcerpt(stack: string): Html | undefined {
  const ours = fileURLToPath(new URL('..', import.meta.url))
  for (const [, location = '', row] of stack.matchAll(
    /^\s+at (?:.*? \(|async )?((?:file:|\/|[A-Z]:\\).+):(\d+):\d+\)?$/gm,
  )) {
    try {
      const path = location.startsWith('file:') ? fileURLToPath(location) : location
      if (path.startsWith(ours) || path.includes('node_modules')) continue
      const first = Math.max(1, Number(row) - 5)
      const lines = readFileSync(path, 'utf8')
        .split('\n')
        .slice(first - 1, Number(row) + 5)
      const numbered = lines.map((line, index) => {
        const text = `${String(first + index).padStart(4)}  ${line}\n`
        return first + index === Number(row) ? html`<mark>${text}</mark>` : text
      })
      return html`<h2>${path}:${row}</h2><pre>${numbered}</pre>`
    } catch {
      // The frame names no readable file; a later one may.
    }
  }
  return undefined
}

/** A message can hold a client's text, so lines in it that look like frames must not choose the file to show. */
function framesOf(error: unknown): string {
  return error instanceof Error ? (error.stack?.replace(error.message, '') ?? '') : ''
}

/** The answer for a status that has no action of its own: HTML for a browser, JSON for anyone else. */
export function errorPage(req: Req, { status, message, error }: Failure, options: Required<ErrorOptions>): Res {
  if (!options.pages) return { status, headers: {}, body: undefined }
  const title = STATUS_CODES[status] ?? 'Error'
  const stack = options.stackTraces && error !== undefined ? inspect(error) : undefined
  const hint = stack && adviceFor(error)
  if (!req.wantsHtml) {
    return {
      status,
      headers: { 'content-type': JSON_TYPE, vary: 'Accept' },
      body: JSON.stringify({ error: title, message, hint, stack }),
    }
  }
  // No styles: the page must read well under any Content-Security-Policy.
  const page = html`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>${status} ${title}</title>
<h1>${status} ${title}</h1>
${message && html`<p>${message}</p>`}
${hint && html`<p><mark>${hint}</mark></p>`}${stack && html`<p><strong>${stack.split('\n', 1)}</strong></p>${sourceExcerpt(framesOf(error))}<h2>Stack</h2><pre>${stack}</pre>`}
</html>
`
  return { status, headers: { 'content-type': HTML_TYPE, vary: 'Accept' }, body: page.markup }
}
