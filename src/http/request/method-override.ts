// HTML forms can only GET and POST, so a field called `_method` may name another method. A route is chosen before its
// plugins read the body, so the field is looked for in the body's start, which is then put back unread.
import { Refusal } from '../../base/refusal.ts'
import { hasBody, mediaType } from '../bodies/body.ts'
import type { IncomingRequest } from './incoming-request.ts'
import { initiatorOf } from './origin.ts'
import type { Req } from './req.ts'

const PEEK_BYTES = 1024 * 1024
const METHODS = ['POST', 'PUT', 'PATCH', 'DELETE']

const FIELD_IN = new Map([
  ['application/x-www-form-urlencoded', /(?:^|&)_method=([a-z]+)(?=&|$)/gi],
  ['multipart/form-data', /; ?name="?_method"?\r\n(?:[^\r\n]{1,200}\r\n){0,4}\r\n([a-z]+)\r\n--/gi],
])

/** Another site's form could otherwise use a method that its scripts would need a preflight for. */
const isFromOwnPage = (req: Req) => (initiatorOf(req) ?? 'same-origin') === 'same-origin'

function peek(req: IncomingRequest): Promise<Buffer | undefined> {
  const { raw } = req
  return new Promise((resolve) => {
    function done(start?: Buffer): void {
      raw.off('readable', look).off('end', done).off('close', done)
      // Node.js takes a turn to notice that nothing is reading any more.
      setImmediate(resolve, start)
    }
    function look(): void {
      const start: Buffer | null = raw.read(PEEK_BYTES) // All that there is, once the body has ended.
      if (start === null) return
      raw.unshift(start)
      done(start)
    }
    raw.on('readable', look).on('end', done).on('close', done)
  })
}

/** For a POST form, gives the request the method that the form names. Any other request gets no promise. */
export function overrideMethod(req: IncomingRequest): Promise<void> | undefined {
  if (req.method !== 'POST' || !hasBody(req)) return undefined
  const pattern = FIELD_IN.get(mediaType(req.headers['content-type']).essence)
  if (!pattern) return undefined
  req.methodField = 'POST'
  // Looking would ask for the body before any limit has judged it. No browser sends Expect.
  const isHeldBack = req.headers.expect !== undefined && Number(req.headers['content-length']) > PEEK_BYTES
  if (isHeldBack || !isFromOwnPage(req)) return undefined
  return peek(req).then((start) => {
    // The last counts, so that a button can overrule a hidden field.
    const named = [...(start?.toString('latin1') ?? '').matchAll(pattern)].at(-1)?.[1]?.toUpperCase() ?? ''
    if (METHODS.includes(named)) req.method = req.methodField = named
  })
}

/** Takes the field out of a parsed form. If it is not what the request was routed by, the wrong action must not run. */
export function settleMethodField(req: Req): void {
  const fields: { _method?: string | string[] } = Object(req.body)
  const named = [fields._method ?? []].flat().at(-1)?.toUpperCase() || 'POST'
  delete fields._method
  if (named === req.methodField) return
  if (!METHODS.includes(named)) throw new Refusal(400, `_method is one of ${METHODS.join(', ')}.`)
  if (!isFromOwnPage(req))
    throw new Refusal(
      403,
      'A form on another origin cannot choose a _method. Behind a proxy, pass on Host or X-Forwarded-Host.',
    )
  throw new Refusal(
    400,
    '_method was not seen in time to route by it. Put it first in the form, unescaped, and send that without compression or Expect.',
  )
}
