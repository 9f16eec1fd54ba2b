import { addCookies, addVary, type Headers, isValidHeader } from '../http/headers/headers.ts'
import type { Res } from '../http/replies/reply.ts'

const DESCRIBES_BODY = /^(content-(?!security-policy)|etag$|last-modified$|accept-ranges$|cache-control$|location$)/

/**
 * Puts `next` in the place of a response that `postRequest` hooks have already worked on. Hooks run once, so the
 * headers they added (security, CORS) move over, while those of the abandoned reply (`own`) are dropped with it.
 */
export function replaceResponse(previous: Res, own: Readonly<Headers> | undefined, next: Res): void {
  for (const [name, value] of Object.entries(previous.headers)) {
    if (DESCRIBES_BODY.test(name) || String(own?.[name]) === String(value) || !isValidHeader(name, value)) continue
    if (name === 'vary') for (const item of String(value).split(',')) addVary(next.headers, item.trim())
    else if (name === 'set-cookie') {
      const [abandoned, later] = [[own?.[name]].flat(), [next.headers[name] ?? []].flat()]
      next.headers[name] = [value].flat().filter((line) => !abandoned.includes(line))
      addCookies(next.headers, later)
    } else next.headers[name] ??= value
  }
}
