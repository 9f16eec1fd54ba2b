import dgram from 'node:dgram'
import dns from 'node:dns'
import net from 'node:net'

export interface NetworkPolicy {
  allows(host: string, port?: number): boolean
  /** Reports an attempt. It gives the error to fail it with, or nothing to let it go on. */
  refuse(kind: string, destination: string): Error | undefined
}

type Method = (this: never, ...args: never[]) => unknown

/** Puts `guard` in the place of a method. The guard gets a way to call the original. */
export function intercept<Self>(
  owner: object,
  name: string,
  guard: (this: Self, original: (...args: unknown[]) => unknown, args: unknown[]) => unknown,
): void {
  const original: Method | undefined = Reflect.get(owner, name)
  if (typeof original !== 'function') return
  function guarded(this: Self, ...args: unknown[]): unknown {
    return guard.call(this, (...given) => Reflect.apply(original as Method, this, given), args)
  }
  // Symbols on it, such as the one that util.promisify reads, come along.
  for (const key of Object.getOwnPropertySymbols(original)) Reflect.set(guarded, key, Reflect.get(original, key))
  Reflect.set(owner, name, guarded)
}

/** Look-ups of our own, which check their answers themselves. */
export const trustedLookups: WeakSet<object> = new WeakSet()

const label = (host: string, port: number) => `${net.isIPv6(host) ? `[${host}]` : host}:${port}`

/** Reads connect()'s several signatures once, so that a getter cannot show us one host and Node.js another. */
function connectOptions(args: unknown[]): [net.TcpNetConnectOpts & { path?: string }, unknown] {
  const list = Array.isArray(args[0]) ? args[0] : args
  const [first, second] = list
  const listener = list.find((item) => typeof item === 'function')
  if (typeof first === 'object' && first !== null) {
    const options: Record<string, unknown> = {}
    for (const name in first) options[name] = first[name]
    return [options as never, listener]
  }
  const isPath = typeof first === 'string' && Number.isNaN(Number(first))
  return [
    (isPath ? { path: first } : { port: first, host: typeof second === 'string' ? second : undefined }) as never,
    listener,
  ]
}

/** A look-up function of the caller's could point an allowed name at any address, so its answer must be the system's, or listed. */
function checkedLookup(policy: NetworkPolicy, lookup: net.LookupFunction, port: number): net.LookupFunction {
  return (host, options, done) =>
    lookup(host, options, (error, answer, family) => {
      const addresses = error ? [] : typeof answer === 'string' ? [answer] : answer.map(({ address }) => address)
      const unlisted = addresses.filter((address) => !policy.allows(address, port))
      if (unlisted.length === 0) return done(error, answer, family)
      dns.lookup(host, { all: true }, (_failure, real = []) => {
        const stray = unlisted.find((address) => !real.some((known) => known.address === address))
        done((stray && policy.refuse('connection', label(stray, port))) || null, answer, family)
      })
    })
}

/** TLS, HTTP, HTTP/2, WebSockets and fetch all end up here. */
function guardTcp(policy: NetworkPolicy): void {
  intercept<net.Socket>(net.Socket.prototype, 'connect', (connect, args) => {
    const [options, listener] = connectOptions(args)
    const [host, port, path] = [
      String(options.host || 'localhost'),
      Number(options.port),
      options.path && String(options.path),
    ]
    const isListed = path ? /^[/\\]/.test(path) && policy.allows(path) : policy.allows(host, port)
    const refusal = isListed ? undefined : policy.refuse('connection', path || label(host, port))
    if (refusal) {
      // It fails as a name that does not resolve would, which every client is ready for.
      const fail: net.LookupFunction = (_host, _options, done) => process.nextTick(done, refusal)
      return connect({ host: 'refused.invalid', port: 1, lookup: fail })
    }
    const { lookup } = options
    const checked =
      lookup && lookup !== dns.lookup && !trustedLookups.has(lookup)
        ? { lookup: checkedLookup(policy, lookup, port) }
        : {}
    return connect({ ...options, ...(path ? { path } : { host, port }), ...checked }, ...(listener ? [listener] : []))
  })

  // fetch connects later, from a stack that no longer shows who called it.
  intercept(globalThis, 'fetch', async (fetch, [input, init]) => {
    const url = input instanceof Request ? input : String(input)
    const { protocol, hostname, port } = new URL(typeof url === 'string' ? url : url.url)
    const number = Number(port || (protocol === 'https:' ? 443 : 80))
    const refusal =
      /^https?:$/.test(protocol) &&
      !policy.allows(hostname, number) &&
      policy.refuse('connection', `${hostname}:${number}`)
    return refusal ? Promise.reject(refusal) : fetch(url, init)
  })
}

function guardUdp(policy: NetworkPolicy): void {
  function check(
    socket: dgram.Socket,
    original: (...args: unknown[]) => unknown,
    args: unknown[],
    [port, address]: unknown[],
  ): unknown {
    const host =
      typeof address === 'string' && address ? address : Reflect.get(socket, 'type') === 'udp6' ? '::1' : '127.0.0.1'
    const refusal = policy.allows(host, Number(port)) ? undefined : policy.refuse('datagram', label(host, Number(port)))
    if (!refusal) return original(...args)
    const callback = args.at(-1)
    return process.nextTick(() => (typeof callback === 'function' ? callback(refusal) : socket.emit('error', refusal)))
  }
  intercept<dgram.Socket>(dgram.Socket.prototype, 'connect', function (connect, args) {
    return check(this, connect, args, args)
  })
  intercept<dgram.Socket>(dgram.Socket.prototype, 'send', function (send, args) {
    try {
      this.remoteAddress() // A connected socket was checked when it connected, and takes no other address.
    } catch {
      // The address follows the message, or the message's offset and length.
      return check(
        this,
        send,
        args,
        args[4] || (args[3] && typeof args[3] !== 'function') ? args.slice(3) : args.slice(1),
      )
    }
    return send(...args)
  })
}

/** A name can carry data to whoever runs its zone, so only listed hosts may be looked up. */
function guardDns(policy: NetworkPolicy): void {
  for (const [owner, isPromised] of [
    [dns, false],
    [dns.Resolver.prototype, false],
    [dns.promises, true],
    [dns.promises.Resolver.prototype, true],
  ] as const) {
    for (const name of Object.getOwnPropertyNames(owner).filter((key) => /^(lookup|resolve|reverse)/.test(key))) {
      intercept(owner, name, (ask, args) => {
        const host = String(args[0])
        // These are answered without asking anyone, and listening on a port needs them.
        const isLocal = name === 'lookup' && (!args[0] || net.isIP(host) !== 0 || host === 'localhost')
        const refusal = isLocal || policy.allows(host) ? undefined : policy.refuse('DNS look-up', host)
        if (!refusal) return ask(...args)
        return isPromised ? Promise.reject(refusal) : process.nextTick(args.at(-1) as () => void, refusal)
      })
    }
  }
  for (const owner of [dns, dns.promises, dns.Resolver.prototype, dns.promises.Resolver.prototype]) {
    intercept(owner, 'setServers', (setServers, [servers]) => {
      const chosen = Array.from(servers as string[], String)
      for (const server of chosen) {
        const [, host = server, port = 53] = (!net.isIP(server) && /^(.*):(\d+)$/.exec(server)) || []
        const refusal = policy.allows(host, Number(port)) ? undefined : policy.refuse('DNS server', server)
        if (refusal) throw refusal
      }
      return setServers(chosen)
    })
  }
}

export function guardNetwork(policy: NetworkPolicy): void {
  guardTcp(policy)
  guardUdp(policy)
  guardDns(policy)
}
