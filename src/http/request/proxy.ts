import type { IncomingHttpHeaders } from 'node:http'
import { BlockList, isIP } from 'node:net'
import { KilonovaError } from '../../base/error.ts'
import { memo } from '../../base/memo.ts'

/** Who made a request and how they addressed it. */
export interface Client {
  ip: string
  secure: boolean
  host: string
  viaProxy: boolean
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

function blockList(ranges: readonly string[]): (address: string) => boolean {
  const list = new BlockList()
  for (const range of ranges) {
    const [, address = '', bits] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(range) ?? []
    const width = isIP(address) === 6 ? 128 : 32
    if (!isIP(address) || Number(bits ?? 0) > width) {
      throw new KilonovaError(
        'KN_BAD_OPTION',
        `trustProxy: "${range}" is not an address, a range such as 127.0.0.0/8, or one of ${[...PLATFORMS.keys()].join(', ')}.`,
      )
    }
    list.addSubnet(address, Number(bits ?? width), family(address))
  }
  return memo((address) => list.check(address, family(address)))
}

/**
 * Routers that have no fixed address, each with the number of entries that it puts after the client's in
 * X-Forwarded-For. Fly's is the app's own public address. None of them sets or removes X-Forwarded-Host.
 */
const PLATFORMS = new Map([
  ['fly', 1],
  ['heroku', 0],
  ['aws-alb', 0],
])

/** Where such a router connects from. A client that reaches the app directly over the internet is none of these. */
const INTERNAL = ['10.0.0.0/8', '172.16.0.0/12', '192.168.0.0/16', '100.64.0.0/10', '127.0.0.0/8', 'fc00::/7', '::1']

export function trustProxies(given: readonly string[]): ResolveClient {
  if (!Array.isArray(given)) {
    throw new KilonovaError(
      'KN_BAD_OPTION',
      "trustProxy is a list of your proxies' addresses or ranges, such as ['127.0.0.1'], or of a platform, such as ['fly'].",
    )
  }
  if (given.length === 0) return (direct) => direct
  const [platform, another] = new Set<string>(given.filter((name) => PLATFORMS.has(name)))
  if (another) throw new KilonovaError('KN_BAD_OPTION', `trustProxy names both ${platform} and ${another}. Keep one.`)
  const isListed = blockList(given.filter((name) => name !== platform))
  const isRouter = blockList(platform ? INTERNAL : [])
  const ownEntries = PLATFORMS.get(platform ?? '') ?? 0

  return (direct, headers) => {
    if (!isListed(direct.ip) && !(platform && isRouter(direct.ip))) return direct
    // Each proxy appends whoever called it, so only entries reached from the right through trusted ones are believed.
    let ip = direct.ip
    let hops = 0
    for (const entry of entries(headers['x-forwarded-for']).reverse().slice(ownEntries)) {
      const address = forwardedAddress(entry)
      if (!isIP(address)) break
      ip = address
      hops++
      if (!isListed(ip)) break
    }
    const outermost = (values: string[]) => values[Math.max(0, values.length - Math.max(hops, 1))]
    const scheme = outermost(entries(headers['x-forwarded-proto']))
    const host = platform ? undefined : outermost(entries(headers['x-forwarded-host']))?.toLowerCase()
    return {
      ip,
      secure: scheme ? /^(https|wss)$/i.test(scheme) : direct.secure,
      host: host || direct.host,
      viaProxy: true,
    }
  }
}
