import type { IncomingHttpHeaders } from 'node:http'
import { BlockList, isIP } from 'node:net'
import { KilonovaError } from '../base/error.ts'

/** Who made a request and how they addressed it. */
export interface Client {
  ip: string
  secure: boolean
  host: string
}

/** Corrects what the connection says of the client with what trusted proxies say. */
export type ResolveClient = (direct: Client, headers: IncomingHttpHeaders) => Client

const family = (address: string) => (address.includes(':') ? 'ipv6' : 'ipv4')

/** A dual-stack listener reports IPv4 clients as `::ffff:a.b.c.d`. */
export function plainAddress(address: string): string {
  return address.startsWith('::ffff:') && address.includes('.') ? address.slice(7) : address
}

/** Some proxies add the port: `a.b.c.d:1234`, `[::1]:1234`. */
function forwardedAddress(entry: string): string {
  const [, bracketed, dotted] = /^(?:\[(.+)\]|([\d.]+))(?::\d+)?$/.exec(entry) ?? []
  return plainAddress(bracketed ?? dotted ?? entry)
}

function entries(header: string | string[] | undefined): string[] {
  return header === undefined
    ? []
    : String(header)
        .split(',')
        .map((entry) => entry.trim())
}

export function trustProxies(ranges: readonly string[]): ResolveClient {
  if (!Array.isArray(ranges)) {
    throw new KilonovaError(
      'KN_BAD_OPTION',
      "trustProxy is a list of your proxies' addresses or ranges, such as ['127.0.0.1'].",
    )
  }
  if (ranges.length === 0) return (direct) => direct
  const trusted = new BlockList()
  for (const range of ranges) {
    const [, address = '', bits] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(range) ?? []
    const width = isIP(address) === 6 ? 128 : 32
    if (!isIP(address) || Number(bits ?? 0) > width) {
      throw new KilonovaError(
        'KN_BAD_OPTION',
        `trustProxy: "${range}" is not an address or a range such as 127.0.0.0/8.`,
      )
    }
    trusted.addSubnet(address, Number(bits ?? width), family(address))
  }
  const isTrusted = (address: string) => trusted.check(address, family(address))

  return (direct, headers) => {
    if (!isTrusted(direct.ip)) return direct
    // Each proxy appends whoever called it, so only entries reached from the right through trusted ones are believed.
    let ip = direct.ip
    let hops = 0
    for (const entry of entries(headers['x-forwarded-for']).reverse()) {
      const address = forwardedAddress(entry)
      if (!isIP(address)) break
      ip = address
      hops++
      if (!isTrusted(ip)) break
    }
    const outermost = (values: string[]) => values[Math.max(0, values.length - Math.max(hops, 1))]
    const scheme = outermost(entries(headers['x-forwarded-proto']))
    return {
      ip,
      secure: scheme ? /^(https|wss)$/i.test(scheme) : direct.secure,
      host: outermost(entries(headers['x-forwarded-host']))?.toLowerCase() || direct.host,
    }
  }
}
