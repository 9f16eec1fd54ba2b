import { addVary } from '../http/headers/headers.ts'
import type { Res } from '../http/replies/reply.ts'
import type { IncomingRequest } from '../http/request/incoming-request.ts'

/** Whether a browser would show this response in a tab, and so again by its Back button. */
function isPage(req: IncomingRequest, { headers }: Res): boolean {
  return (
    /^(text\/html|application\/xhtml)/i.test(String(headers['content-type'])) ||
    req.headers.accept?.includes('text/html') === true
  )
}

/**
 * Keeps what was made for one visitor out of shared caches, unless the app has chosen a `Cache-Control`. Back shows a
 * stored page without asking the server, even after a logout, so a page that may be someone's own is not stored at all.
 */
export function keepPrivate(req: IncomingRequest, res: Res, isPersonal: boolean): void {
  const { headers } = res
  const current = headers['cache-control']
  if (current !== undefined && !(req.cachesByDefault && (current === 'no-cache' || current === PRIVATE))) return
  req.cachesByDefault = true
  headers['cache-control'] = isPersonal && isPage(req, res) ? 'private, no-store' : PRIVATE
  // After Back, a page's own requests are also answered from the cache, unless they differ by this.
  addVary(headers, 'Cookie')
}

const PRIVATE = 'private, no-cache'
