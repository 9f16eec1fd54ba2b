import dns from 'node:dns'
import { once } from 'node:events'
import { type IncomingMessage, request } from 'node:http'
import net from 'node:net'
import tls from 'node:tls'
import { type TimeLimits, withLimits } from '../base/async/limits.ts'
import { KilonovaError, messageOf } from '../base/error.ts'
import { checkOptions, wholeNumber } from '../base/options.ts'
import { isPublicAddress } from './addresses.ts'
import { trustedLookups } from './guard-network.ts'
import { canonicalHost, isAllowed, parseRule } from './host-rules.ts'

export interface Target {
  readonly host: string
  /** The host's addresses, all of them checked. */
  readonly addresses: readonly string[]
  readonly port: number
}

export interface SafeFetchOptions extends TimeLimits {
  method?: string
  headers?: Readonly<Record<string, string>>
  body?: string | Uint8Array
  /** Default `['https']`. */
  schemes?: readonly ('http' | 'https')[]
  /** Such as `example.com` or `*.example.com:8443`. A host without a port has its scheme's own. Default: any host. */
  hosts?: readonly string[]
  /** Default 10 MiB. */
  maxBytes?: number
  /** Default 5. */
  maxRedirects?: number
  /** Stands in for DNS. */
  resolve?: (host: string) => Promise<readonly string[]>
  /** Stands in for opening the TCP connection. */
  connect?: (target: Target) => net.Socket
}

const REDIRECTS = new Set([301, 302, 303, 307, 308])
const unsafe = (reason: string) => new KilonovaError('KN_UNSAFE_URL', reason)

const systemResolve = async (host: string) =>
  (await dns.promises.lookup(host, { all: true })).map(({ address }) => address)

/** Connects by name, for the outbound allowlist to see, but only to the addresses that were checked. */
function systemConnect({ host, addresses, port }: Target): net.Socket {
  const all = addresses.map((address) => ({ address, family: net.isIP(address) }))
  const lookup: net.LookupFunction = (_host, _options, done) => process.nextTick(done, null, all)
  trustedLookups.add(lookup)
  return net.connect({ host, port, lookup, autoSelectFamily: true })
}

/** The URL parser has already turned every spelling of an address, such as 0x7f.1, into the plain one. */
async function checkTarget(
  url: URL,
  { schemes = ['https'], hosts = ['*'], resolve = systemResolve }: SafeFetchOptions,
): Promise<Target> {
  const scheme = url.protocol.slice(0, -1)
  if ((scheme !== 'http' && scheme !== 'https') || !schemes.includes(scheme))
    throw unsafe(`The URL's scheme must be ${schemes.join(' or ')}.`)
  if (url.username || url.password) throw unsafe('The URL may not hold a user name or password.')
  const standardPort = scheme === 'https' ? 443 : 80
  const [host, port] = [canonicalHost(url.hostname), Number(url.port || standardPort)]
  const rules = hosts.map(parseRule).map((rule) => ({ ...rule, port: rule.port ?? standardPort }))
  if (!isAllowed(rules, host, port)) throw unsafe(`${host}:${port} is not among the allowed hosts.`)
  const addresses = net.isIP(host) ? [host] : await resolve(host)
  // The address is not named: the message may reach the user who is probing for it.
  if (addresses.length === 0 || !addresses.every(isPublicAddress))
    throw unsafe(`${host} is not on the public internet.`)
  return { host, addresses, port }
}

interface Hop {
  url: URL
  method: string
  headers: Record<string, string>
  body: string | Uint8Array | undefined
}

async function exchange(
  { url, method, headers, body }: Hop,
  options: SafeFetchOptions,
  signal: AbortSignal,
): Promise<{ answer: IncomingMessage; bytes: Buffer }> {
  const { connect = systemConnect, maxBytes = 10 * 1024 ** 2 } = options
  const aborted = new Promise<never>((_, reject) => signal.addEventListener('abort', () => reject(signal.reason)))
  const inTime = <T>(work: Promise<T>) => Promise.race([work, aborted])
  const target = await inTime(checkTarget(url, options))
  const tcp = connect(target).on('error', () => {})
  try {
    await inTime(once(tcp, 'connect'))
    if (!isPublicAddress(tcp.remoteAddress ?? ''))
      throw unsafe(`The connection to ${target.host} did not lead to the public internet.`)
    const socket =
      url.protocol === 'https:'
        ? tls.connect({ socket: tcp, host: target.host, servername: net.isIP(target.host) ? undefined : target.host })
        : tcp
    const sending = request({
      createConnection: () => socket,
      method,
      path: url.pathname + url.search,
      // Node.js states no length by itself for a DELETE or a GET, whose body would then be read as a second request.
      headers: {
        ...headers,
        host: url.host,
        'accept-encoding': 'identity',
        ...(body !== undefined && { 'content-length': Buffer.byteLength(body) }),
      },
    })
    const [answer] = (await inTime(once(sending.on('error', () => {}).end(body), 'response'))) as [IncomingMessage]
    const isRedirect = REDIRECTS.has(answer.statusCode ?? 0) && answer.headers.location !== undefined
    return {
      answer,
      bytes: isRedirect ? Buffer.alloc(0) : await inTime(readAtMost(answer, wholeNumber('maxBytes', maxBytes))),
    }
  } finally {
    tcp.destroy()
  }
}

async function readAtMost(answer: IncomingMessage, maxBytes: number): Promise<Buffer> {
  const chunks: Buffer[] = []
  let size = 0
  for await (const chunk of answer) {
    size += chunk.length
    if (size > maxBytes)
      throw new KilonovaError('KN_TOO_LARGE', `The response is larger than ${maxBytes} bytes (maxBytes).`)
    chunks.push(chunk)
  }
  return Buffer.concat(chunks)
}

function redirected(hop: Hop, status: number, location: string): Hop {
  if (!URL.canParse(location, hop.url.href)) throw unsafe('The server redirected to something that is not a URL.')
  const url = new URL(location, hop.url)
  const becomesGet = status === 303 ? hop.method !== 'HEAD' : status <= 302 && hop.method === 'POST'
  // Any header might be a credential, so another origin gets only those that plainly are not.
  const isKept = (name: string) =>
    (url.origin === hop.url.origin || /^(accept|user-agent|content-type)$/.test(name)) &&
    !(becomesGet && name.startsWith('content-'))
  const headers = Object.fromEntries(Object.entries(hop.headers).filter(([name]) => isKept(name)))
  return becomesGet ? { url, method: 'GET', headers, body: undefined } : { ...hop, url, headers }
}

function toResponse({ statusCode: status = 0, headersDistinct }: IncomingMessage, bytes: Buffer, url: URL): Response {
  const headers = Object.entries(headersDistinct).flatMap(([name, values = []]) =>
    values.map((value): [string, string] => [name, value]),
  )
  return Object.defineProperty(
    new Response([204, 205, 304].includes(status) ? null : bytes, { status, headers }),
    'url',
    { value: url.href },
  )
}

/** Fetches a URL that a user supplied. It reaches only the public internet, at every redirect, within 10 s unless told. */
export async function safeFetch(url: string | URL, options: SafeFetchOptions = {}): Promise<Response> {
  checkOptions('safeFetch()', options, [
    'method',
    'headers',
    'body',
    'schemes',
    'hosts',
    'maxBytes',
    'maxRedirects',
    'timeoutMs',
    'signal',
    'resolve',
    'connect',
  ])
  const { method = 'GET', body, maxRedirects = 5, timeoutMs = 10_000, signal } = options
  if (!(url instanceof URL) && (typeof url !== 'string' || !URL.canParse(url))) throw unsafe('That is not a URL.')
  let hop: Hop = {
    url: new URL(url),
    method: method.toUpperCase(),
    headers: Object.fromEntries(new Headers(options.headers)),
    body,
  }
  return withLimits('The request', { signal, timeoutMs }, async (limit) => {
    try {
      for (let count = 0; count <= wholeNumber('maxRedirects', maxRedirects, 0); count++) {
        limit.throwIfAborted()
        const { answer, bytes } = await exchange(hop, options, limit)
        const { statusCode = 0, headers } = answer
        if (!REDIRECTS.has(statusCode) || headers.location === undefined) return toResponse(answer, bytes, hop.url)
        hop = redirected(hop, statusCode, headers.location)
      }
    } catch (cause) {
      throw cause instanceof KilonovaError
        ? cause
        : new KilonovaError('KN_FETCH', `${hop.url.host} could not be fetched: ${messageOf(cause)}`, { cause })
    }
    throw unsafe(`There were more than ${maxRedirects} redirects (maxRedirects).`)
  })
}
