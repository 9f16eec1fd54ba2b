import { assetPath } from '../base/project/assets.ts'
import { json, status } from '../http/replies/basic.ts'
import { html } from '../http/replies/html.ts'
import type { Reply } from '../http/replies/reply.ts'
import type { Req } from '../http/request/req.ts'
import type { FlatRoute } from '../router/flatten.ts'
import type { OpenApiReply } from '../router/open-api.ts'
import { sendFile } from '../static/send-file.ts'
import { openApiDocument } from './document.ts'

/** Answers below the path of `r.openApi`. The page needs no CDN, and no more than a same-origin CSP allows. */
export async function handleOpenApi(
  { options }: OpenApiReply,
  req: Req<{ '*': string }>,
  routes: Iterable<FlatRoute>,
): Promise<Reply> {
  const name = req.params['*']
  if (name === 'openapi.json') return json(await openApiDocument(routes, options))
  if (name === 'page.js' || name === 'page.css') return sendFile(assetPath(`openapi/${name}`))
  if (name !== '') return status(404)
  const base = req.segments.map((segment) => `/${encodeURIComponent(segment)}`).join('')
  return html`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${options.title}</title>
<link rel="stylesheet" href="${base}/page.css">
<script type="module" src="${base}/page.js" nonce="${req.state.cspNonce}"></script>
<h1>${options.title} <small>${options.version}</small></h1>
<p>${options.description} <a href="${base}/openapi.json">openapi.json</a></p>
<label>Headers for every request, one on each line <textarea id="headers" rows="2" placeholder="Authorization: Bearer …"></textarea></label>
<main></main>
</html>
`
}
