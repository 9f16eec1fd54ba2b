// A policy's form-action also binds every redirect that follows a form. The browser then stays where it is, and the
// server sees only a success. This notices such a redirect, so that the log can say what happened.
import { ownOrigins } from '../http/request/origin.ts'
import type { Req, Res } from '../index.ts'

const DIRECTIVE = /(^|;)(\s*form-action)((?:\s[^;]*)?)/i
const MAX_REMEMBERED = 100

/** The policy, with more places that its forms may lead to. A policy that does not restrict forms stays as it is. */
export function withFormActions(policy: string, sources: readonly string[]): string {
  return policy.replace(DIRECTIVE, (_, lead: string, name: string, listed: string) =>
    [lead + name, ...listed.split(/\s+/).filter((source) => source && source !== "'none'"), ...sources].join(' '),
  )
}

/** As CSP Level 3 matches after a redirect, when a source's path no longer counts. */
function matches(source: string, { protocol, hostname, port }: URL): boolean {
  const fitsScheme = (scheme: string) => protocol === `${scheme}:` || (scheme === 'http' && protocol === 'https:')
  if (source === '*') return fitsScheme('http')
  if (source.endsWith(':')) return fitsScheme(source.slice(0, -1))
  const [, scheme = 'http', host, listedPort = ''] =
    /^(?:([a-z][\w+.-]*):\/\/)?([^:/']+)(?::(\d+|\*))?/.exec(source) ?? []
  if (!host || !fitsScheme(scheme)) return false
  const fitsHost = host.startsWith('*') ? hostname.endsWith(host.slice(1)) : hostname === host
  return fitsHost && (listedPort === '*' || listedPort.replace(/^(80|443)$/, '') === port)
}

function isSubmission({ raw, headers }: Req): boolean {
  const mode = headers['sec-fetch-mode']
  if (raw.method !== 'POST') return false
  return mode === undefined ? /form/i.test(headers['content-type'] ?? '') : mode === 'navigate'
}

/** A function to show each redirect to, or `undefined` if the policy lets forms go anywhere. */
export function watchFormRedirects(policy: string): ((req: Req, res: Res) => void) | undefined {
  const sources = DIRECTIVE.exec(policy)?.[3]?.toLowerCase().trim().split(/\s+/)
  if (!sources) return undefined
  /** Paths on this site that a form has just been sent on to, and that may send it on again. */
  const onTheWay = new Set<string>()

  return (req, { headers }) => {
    if (!isSubmission(req) && !onTheWay.delete(`${req.ip} ${req.path}`)) return
    const own = ownOrigins(req)
    const [location, base] = [String(headers.location), `${own[0]}${req.path}`]
    if (!URL.canParse(location, base)) return
    const target = new URL(location, base)
    if (own.includes(target.origin)) {
      if (onTheWay.size >= MAX_REMEMBERED) onTheWay.clear()
      onTheWay.add(`${req.ip} ${target.pathname}`)
    } else if (!sources.some((source) => matches(source, target))) {
      // Only the origin is logged: the rest of a checkout's address is a token.
      const source = target.origin === 'null' ? target.protocol : target.origin
      req.log.warn(
        `Browsers will not follow this form's redirect to ${source}, because the Content-Security-Policy's form-action does not list it. To allow it: recommended({ secureHeaders: { formAction: ['${source}'] } })`,
      )
    }
  }
}
