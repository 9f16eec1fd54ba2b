import { fileURLToPath } from 'node:url'

// The network belongs to the process, so what may be reached is kept for the process too.

/** The servers that the app's own code gave to Kilonova, as `host:port` or a socket's path. */
export const declaredDestinations: Set<string> = new Set()

const OWN_CODE = fileURLToPath(new URL('..', import.meta.url))
const DEFAULT_PORTS: Readonly<Record<string, string>> = {
  postgres: '5432',
  postgresql: '5432',
  redis: '6379',
  rediss: '6379',
  smtp: '587',
  smtps: '465',
  http: '80',
  https: '443',
}

/** The files on the call stack, innermost first, without Node.js's and Kilonova's own. */
export function callingFiles(): string[] {
  const { stackTraceLimit, prepareStackTrace } = Error
  const holder: { stack?: NodeJS.CallSite[] } = {}
  try {
    Object.assign(Error, {
      stackTraceLimit: 100,
      prepareStackTrace: (_error: Error, frames: NodeJS.CallSite[]) => frames,
    })
    Error.captureStackTrace(holder)
    const names = (holder.stack ?? []).map((frame) => frame.getFileName() ?? '')
    return names
      .map((name) => (name.startsWith('file:') ? fileURLToPath(name) : name))
      .filter((name) => name && !name.startsWith('node:') && !name.startsWith(OWN_CODE))
  } finally {
    Object.assign(Error, { stackTraceLimit, prepareStackTrace })
  }
}

/** Where a connection URL leads. PostgreSQL's may list several hosts, or name a socket's folder. */
export function destinationsOf(url: string): string[] {
  const [, scheme = '', hosts = '', rest = ''] = /^(\w+):\/\/(?:[^/?]*@)?([^/?]*)(.*)/.exec(url) ?? []
  if (!Object.hasOwn(DEFAULT_PORTS, scheme)) return []
  const query = new URLSearchParams(/\?.*/.exec(rest)?.[0])
  const { PGHOST, PGPORT } = scheme.startsWith('postgres') ? process.env : {}
  return (query.get('host') ?? (hosts.replace(/%2f/gi, '/') || PGHOST || 'localhost')).split(',').flatMap((entry) => {
    // What is no host is left out and never quoted: in a malformed URL, it may be part of the password.
    const [, host, port = query.get('port') ?? (PGPORT || DEFAULT_PORTS[scheme])] =
      /^(\/[^:]*|\[[\da-f:.]+\]|[\p{L}\d_][\p{L}\w.-]*)(?::(\d+))?$/iu.exec(entry) ?? []
    if (!host || !/^\d+$/.test(port ?? '') || Number(port) > 65_535) return []
    return host.startsWith('/') ? `${host}/.s.PGSQL.${port}` : `${host}:${port}`
  })
}

export interface ServerAddress {
  /** A host, or a socket's path. */
  readonly address: string
  readonly port: number | undefined
}

/** The server that a connection URL names, if it names just one. */
export function serverOf(url: string): ServerAddress | undefined {
  const [only, ...others] = destinationsOf(url)
  // An "@" after the host means that a password was not encoded, and that its start was taken for the port.
  if (only === undefined || others.length > 0 || /\/\/[^/?@]*[/?].*@/.test(url)) return undefined
  const [, address = only, port] = /^\[?(.*?)\]?:(\d+)$/.exec(only) ?? []
  return { address, port: port === undefined ? undefined : Number(port) }
}

/** Lets the outbound allowlist know of a server, unless it was a dependency that named it. */
export function declareDestination(url: string): void {
  const [caller] = callingFiles()
  if (caller === undefined || /[\\/]node_modules[\\/]/.test(caller)) return
  for (const destination of destinationsOf(url)) declaredDestinations.add(destination)
}
