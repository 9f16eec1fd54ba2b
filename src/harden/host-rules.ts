import { isIPv6 } from 'node:net'
import { domainToASCII } from 'node:url'
import { KilonovaError } from '../base/error.ts'

/** One spelling for each host: lower case, Punycode, no final dot, and IPv6 compressed and without brackets. */
export function canonicalHost(host: string): string {
  const bare = host.replace(/^\[(.*)\]$/, '$1')
  if (isIPv6(bare) && !bare.includes('%')) return new URL(`http://[${bare}]`).hostname.slice(1, -1)
  return (/^[\w.-]*$/.test(bare) ? bare.toLowerCase() : domainToASCII(bare) || bare).replace(/\.$/, '')
}

export interface HostRule {
  readonly host: string
  readonly port: number | undefined
}

/** `example.com`, `example.com:443`, `*.example.com`, `*:443`, `[::1]:80`, or a socket's path. */
export function parseRule(text: string): HostRule {
  if (typeof text === 'string' && /^[/\\]/.test(text)) return { host: text, port: undefined }
  const [, wildcard = '', host = '', port] =
    /^(\*\.|\*(?=:|$))?(\[[\da-f:.]+\]|(?!\.)[^\s/:*@,[\]]*)(?::(\d{1,5}))?$/i.exec(text) ?? []
  if (typeof text === 'string' && !/^\d+$/.test(text) && (host || wildcard === '*') && Number(port ?? 0) <= 65_535)
    return { host: wildcard + canonicalHost(host), port: port === undefined ? undefined : Number(port) }
  throw new KilonovaError(
    'KN_BAD_OPTION',
    `"${text}" is not a host such as api.example.com, api.example.com:443 or *.example.com.`,
  )
}

/** With no `port`, asks whether any port of the host is allowed. */
export function isAllowed(rules: readonly HostRule[], given: string, port?: number): boolean {
  if (/^[/\\\0]/.test(given)) return rules.some(({ host }) => host === given)
  const name = canonicalHost(given)
  return rules.some((rule) => {
    const isHost = rule.host.startsWith('*') ? name.endsWith(rule.host.slice(1)) : rule.host === name
    return isHost && (port === undefined || rule.port === undefined || rule.port === port)
  })
}
