import { KilonovaError } from '../../base/error.ts'
import type { Req } from './req.ts'

/** An origin from a setting, spelt as browsers send it. `null` is refused, since any site can present it. */
export function checkOrigin(owner: string, origin: string): string {
  if (/^[a-z][a-z0-9+.-]*:\/\/[^/?#*@\s]+\/?$/i.test(origin) && URL.canParse(origin)) {
    const { protocol, host } = new URL(origin)
    return `${protocol}//${host}`
  }
  throw new KilonovaError(
    'KN_BAD_OPTION',
    `${owner}: "${origin}" is not an origin. Write scheme and host only, such as https://app.example.com.`,
  )
}

const nameOf = (host: string) => host.replace(/:\d+$/, '')

/** The origins that this request's own pages may have, likeliest first. */
export function ownOrigins({ host, secure, headers, viaProxy }: Req): string[] {
  const hosts = [host]
  if (viaProxy && nameOf(host) === host) {
    // A proxy may name the host without its port, and tell the port by another header. No page can forge either.
    const port = /^\d+/.exec(String(headers['x-forwarded-port']))?.[0]
    const named = headers.host?.toLowerCase() ?? ''
    if (port) hosts.push(`${host}:${port}`)
    if (nameOf(named) === host) hosts.push(named)
  }
  // A proxy that is not trusted may have ended the TLS, so HTTPS counts even when the request looks plain.
  const origins = hosts.flatMap((one) => [
    ...(secure ? [] : [`http://${one.replace(/:80$/, '')}`]),
    `https://${one.replace(/:443$/, '')}`,
  ])
  return [...new Set(origins)]
}

/**
 * Whose page made a browser send this request. `undefined` is a client that does not say, or an address that
 * was typed. Browsers send Sec-Fetch-Site only over HTTPS and to localhost, and else Origin has to do.
 */
export function initiatorOf(req: Req): 'same-origin' | 'same-site' | 'other' | undefined {
  const { 'sec-fetch-site': site, origin } = req.headers
  if (site === 'same-origin' || site === 'same-site') return site
  if (site !== undefined) return site === 'none' ? undefined : 'other'
  if (origin === undefined) return undefined
  return ownOrigins(req).includes(origin) ? 'same-origin' : 'other'
}
