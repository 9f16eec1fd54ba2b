import { timingSafeEqual } from 'node:crypto'
import { checkOptions } from '../base/options.ts'
import { randomBytes } from '../base/random.ts'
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

const refused = status(403, { message: 'The CSRF token is missing or out of date. Reload the page and try again.' })

function sentToken({ headers, body }: Req): unknown {
  const fields: { _csrf_token?: unknown } = typeof body === 'object' && body !== null ? body : {}
  // The field is taken out, so that a strict schema does not trip over it and nothing stores it.
  const { _csrf_token: field } = fields
  if (field !== undefined) delete fields._csrf_token
  return headers['x-csrf-token'] ?? field
}

async function verify(req: Req, sent: string) {
  const token = Buffer.from(sent, 'base64url')
  const session = await req.session()
  if (token.length !== 2 * SIZE || !session.exists) return refused
  return timingSafeEqual(applyMask(token).subarray(SIZE), session.secret().reveal()) ? undefined : refused
}

/** Refuses a request that changes state unless it carries its session's token. Templates get `csrf_token`. */
export function csrf(options: CsrfOptions = {}): Plugin {
  checkOptions('csrf()', options, ['exclude'])
  const { exclude = [] } = options
  const isExcluded = pathPrefixes('csrf.exclude', exclude)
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
      const sent = sentToken(req)
      return typeof sent === 'string' ? verify(req, sent) : refused
    },
  }
}
