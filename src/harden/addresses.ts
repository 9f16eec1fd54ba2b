import { isIP } from 'node:net'
import ipaddr from 'ipaddr.js'

const GLOBAL_IPV6 = ipaddr.parseCIDR('2000::/3')
/** Azure's host agent has an address outside every special range. */
const AZURE_HOST = '168.63.129.16'

/**
 * Whether an address is an ordinary one on the public internet. IPv6 forms that wrap an IPv4 address (mapped, NAT64, 6to4,
 * Teredo) are all refused, whatever they wrap.
 */
export function isPublicAddress(address: string): boolean {
  if (isIP(address) === 0 || address.includes('%') || address === AZURE_HOST) return false
  const parsed = ipaddr.parse(address)
  return parsed.range() === 'unicast' && (parsed.kind() === 'ipv4' || parsed.match(GLOBAL_IPV6))
}
