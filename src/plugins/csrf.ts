import { timingSafeEqual } from 'node:crypto'
import { checkOptions } from '../base/options.ts'
import { randomBytes } from '../base/secrets/random.ts'
import { initiatorOf } from '../http/request/origin.ts'
import { type Plugin, type Req, status } from '../index.ts'
import { pathPrefixes } from './path-prefixes.ts'

export interface CsrfOptions {
  /** Paths, with all below them, that need no token. Only for routes that do not trust cookies. */
  exclude?: readonly string[]
}

const SIZE = 32

/** Flips the second half of `token` by its first: that masks a secret, and unmasks it again. */
function applyMask(token: Buffer): Buffer {
  for (let index = 0; index < SIZE; index++) token[SIZE + index] = (token[SIZE + index] ?? 0) ^ (token[index] ?? 0)
  return token
}

/**
 * A token for the `_csrf_token` field or the `x-csrf-token` header. It starts a session. Each looks different, so that
 * the size of a compressed page gives nothing away, and all stay good until the session is rotated.
 */
export async function csrfToken(req: Req): Promise<string> {
  const secret = (await req.session()).secret().reveal()
  return applyMask(Buffer.concat([randomBytes(SIZE), secret])).toString('base64url')
}

const refused = status(403, {
  message: 'The CSRF token is missing or out of date. Go back, reload that page, and try again.',
})
const EXPIRED_NOTICE = 'Your session expired, so that form was not sent. Please log in and try again.'
/** A partial inside a form that already has the field gives two. */
const MAX_TOKENS = 8

function sentTokens({ headers, body }: Req): Buffer[] {
  const fields: { _csrf_token?: unknown } = typeof body === 'object' && body !== null ? body : {}
  // The field is taken out, so that a strict schema does not trip over it and nothing stores it.
  const { _csrf_token: field } = fields
  if (field !== undefined) delete fields._csrf_token
  const tokens: Buffer[] = []
  for (const text of [headers['x-csrf-token']].concat(field as string).slice(0, MAX_TOKENS)) {
    const token = typeof text === 'string' ? Buffer.from(text, 'base64url') : undefined // The cast is checked here.
    if (token?.length === 2 * SIZE) tokens.push(token)
  }
  return tokens
}

/** No page can forge these headers. A frame does not count, since the page around it may be anyone's. */
function isFromOwnPage(req: Req): boolean {
  const destination = req.headers['sec-fetch-dest'] ?? 'document'
  return initiatorOf(req) === 'same-origin' && (destination === 'document' || destination === 'empty')
}

async function verify(req: Req, tokens: readonly Buffer[], expired: WeakSet<Req>) {
  const session = await req.session()
  const secret = session.exists ? session.secret().reveal() : undefined
  const sent = tokens.map((token) => applyMask(token).subarray(SIZE))
  const matches = (known: Buffer | undefined) => known && sent.some((each) => timingSafeEqual(each, known))
  // Whoever can plant a cookie knows the secret of that session, so such a one counts only from our own page.
  if (matches(secret) || (session.joinedSecrets.some(matches) && isFromOwnPage(req))) return undefined
  // The form's session is gone. Unless another has taken its place, there is no one to act as, and security decides.
  if (session.holdsValues || !isFromOwnPage(req)) return refused
  expired.add(req)
  return undefined
}

async function explainExpiry(req: Req): Promise<void> {
  const session = await req.session()
  session.flash('notice', session.flash('notice') ?? EXPIRED_NOTICE)
}

/** Refuses a request that changes state unless it carries its session's token. Templates get `csrf_token`. */
export function csrf(options: CsrfOptions = {}): Plugin {
  checkOptions('csrf()', options, ['exclude'])
  const { exclude = [] } = options
  const isExcluded = pathPrefixes('csrf.exclude', exclude)
  const expired = new WeakSet<Req>()
  return {
    name: 'csrf',
    single: true,
    info: { exclude },
    after: { parseBody: 'reads form fields' },
    preRequest(req) {
      const { method } = req
      req.locals.csrf_token = () => csrfToken(req)
      if (method === 'GET' || method === 'HEAD' || method === 'OPTIONS' || !req.route || isExcluded(req.segments))
        return
      const tokens = sentTokens(req)
      return tokens.length > 0 ? verify(req, tokens, expired) : refused
    },
    postRequest: (req, { headers }) =>
      req.wasDenied && headers.location && expired.has(req) ? explainExpiry(req) : undefined,
  }
}
