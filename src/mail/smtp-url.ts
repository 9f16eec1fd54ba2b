import { BlockList, isIP } from 'node:net'
import { KilonovaError } from '../base/error.ts'
import { Secret } from '../base/secrets/secret.ts'

export interface SmtpServer {
  readonly host: string
  readonly port: number
  /** TLS from the first byte, by STARTTLS, or not at all. */
  readonly tls: 'implicit' | 'starttls' | 'none'
  readonly login: { readonly user: string; readonly password: Secret } | undefined
}

function isLoopback(host: string): boolean {
  const loopback = new BlockList()
  loopback.addSubnet('127.0.0.0', 8)
  loopback.addAddress('::1', 'ipv6')
  return isIP(host) ? loopback.check(host, isIP(host) === 6 ? 'ipv6' : 'ipv4') : host === 'localhost'
}

/** Only a server on this machine goes without TLS, and not if there is a certificate to check it by. */
export function readSmtpUrl(text: string, hasAuthority: boolean): SmtpServer {
  try {
    const { protocol, hostname, port, username, password, pathname, search, hash } = new URL(text)
    const host = hostname.replace(/^\[|\]$/g, '').toLowerCase()
    if (
      /^smtps?:$/.test(protocol) &&
      host &&
      port !== '0' &&
      /^\/?$/.test(pathname + search + hash) &&
      !username === !password
    ) {
      const isImplicit = protocol === 'smtps:' || port === '465'
      return {
        host,
        port: Number(port || (isImplicit ? 465 : 587)),
        tls: isImplicit ? 'implicit' : isLoopback(host) && !hasAuthority ? 'none' : 'starttls',
        login: username
          ? { user: decodeURIComponent(username), password: new Secret(decodeURIComponent(password)) }
          : undefined,
      }
    }
  } catch {
    // The parser's own error would print the password.
  }
  throw new KilonovaError(
    'KN_BAD_OPTION',
    "A mailer's url is smtp://user:password@host:587 or smtps://user:password@host:465, with nothing after it. Percent-encode the user and the password.",
  )
}
