import { KilonovaError } from '../base/error.ts'
import { checkOptions } from '../base/options.ts'
import { type Plugin, type Req, redirect, status } from '../index.ts'
import { pathPrefixes } from './path-prefixes.ts'

export interface ForceSslOptions {
  /** Paths, with all below them, that plain HTTP may reach, such as health checks. */
  exclude?: readonly string[]
  /** The site's hosts, each with its HTTPS port unless that is 443. A request for any other goes to the first. */
  hosts?: readonly string[]
}

const HOST = /^([a-z0-9.-]+|\[[0-9a-f:.]+\])(?::\d{1,5})?$/
const nameOf = (host: string) => HOST.exec(host)?.[1]

/** With no list of hosts, only this machine's own names are known to be real, and what a trusted proxy vouches for. */
function knownHost({ host, ip, headers, raw }: Req): string | undefined {
  const name = nameOf(host)
  const isRelayed = !raw.socket.remoteAddress?.endsWith(ip) || host !== headers.host?.toLowerCase()
  const isVouchedFor = headers['x-forwarded-host'] !== undefined && isRelayed && raw.url?.startsWith('/')
  return isVouchedFor || name === 'localhost' || name === '127.0.0.1' || name === '[::1]' ? name : undefined
}

/** Whether the client named the very port that it reached, with no proxy or port mapping in between. */
function isDirect({ host, viaProxy, raw }: Req): boolean {
  return !viaProxy && (/:(\d+)$/.exec(host)?.[1] ?? '80') === String(raw.socket.localPort)
}

/** Redirects plain HTTP to HTTPS with a 308, which keeps the method and body. */
export function forceSsl(options: ForceSslOptions = {}): Plugin {
  checkOptions('forceSsl()', options, ['exclude', 'hosts'])
  const { exclude = [] } = options
  const isExcluded = pathPrefixes('forceSsl.exclude', exclude)
  const hosts = options.hosts?.map((host) => host.toLowerCase()) ?? []
  const odd = hosts.find((host) => !nameOf(host))
  if (odd !== undefined)
    throw new KilonovaError(
      'KN_BAD_OPTION',
      `forceSsl.hosts: "${odd}" is not a host such as example.com or example.com:8443.`,
    )

  return {
    name: 'forceSsl',
    info: { exclude, hosts },
    init: ({ tlsPort }) => tlsPort,
    preRequest(req, tlsPort) {
      if (req.secure || isExcluded(req.segments)) return
      const host = hosts.find((candidate) => nameOf(candidate) === nameOf(req.host)) ?? hosts[0] ?? knownHost(req)
      const port = host === nameOf(req.host) && isDirect(req) ? (tlsPort?.() ?? 443) : 443
      if (host && req.path.startsWith('/'))
        return redirect(`https://${host}${port === 443 ? '' : `:${port}`}${req.path}${req.search}`, { status: 308 })
      return status(400, {
        message: 'Use HTTPS. This host is not among the hosts of forceSsl(), so there is no redirect.',
      })
    },
  } satisfies Plugin<(() => number | undefined) | undefined>
}
