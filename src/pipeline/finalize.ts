import { addCookies, addVary } from '../http/headers/headers.ts'
import type { Res } from '../http/replies/reply.ts'
import type { IncomingRequest } from '../http/request/incoming-request.ts'
import { keepPrivate } from './caching.ts'

const POLICIES = ['content-security-policy', 'content-security-policy-report-only']
const SEE_OTHER_AFTER = new Set(['PUT', 'PATCH', 'DELETE'])

/** What holds for every response, whoever made it. It runs after the last hook. */
export function finalize(req: IncomingRequest, res: Res): void {
  const { headers } = res
  // Clients repeat these methods at a 302's target, so that a deleted comment would take its post along.
  if (res.status === 302 && SEE_OTHER_AFTER.has(req.method)) res.status = 303
  // RFC 9110 15.5.2 demands a challenge. This one opens no dialog in a browser.
  if (res.status === 401) headers['www-authenticate'] ??= 'Bearer'
  if (req.variesByAccept) addVary(headers, 'Accept')
  if (req.variesByCookie && !req.route?.servesFiles) addVary(headers, 'Cookie')
  // A 304's headers replace the stored ones, and a new nonce would stop the stored page's scripts.
  if (res.status === 304)
    for (const name of POLICIES) if (String(headers[name]).includes("'nonce-")) delete headers[name]

  const cookies = req.jar?.outgoing
  if (cookies) addCookies(headers, cookies)
  const isPersonal = req.jar?.hasVerified || (req.auth !== undefined && req.auth !== null)
  if (isPersonal || headers['set-cookie'] !== undefined) keepPrivate(req, res, isPersonal)
}
