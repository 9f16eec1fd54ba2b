import { readFileSync } from 'node:fs'
import type { ConnectionOptions } from 'node:tls'
import { codeOf, KilonovaError } from '../../base/error.ts'
import { Secret } from '../../base/secrets/secret.ts'

// Reads a database URL as libpq, Prisma and hosting companies write them.

const HOST_KINDS = ['any', 'read-write', 'read-only', 'primary', 'standby', 'prefer-standby'] as const
const SSL_MODES = ['disable', 'allow', 'prefer', 'require', 'no-verify', 'verify-ca', 'verify-full'] as const

export interface Tls {
  /** Whether to go on in plain text with a server that has no TLS. */
  readonly optional: boolean
  /** Starts with the handshake, without asking first. */
  readonly direct: boolean
  readonly options: ConnectionOptions
}

export interface DatabaseUrl {
  /** With only the parameters that the driver or the server knows. */
  readonly forDriver: Secret
  readonly tls: Tls | undefined
  readonly wanted: (typeof HOST_KINDS)[number] | undefined
  readonly schema: string | undefined
  /** Whether `options` sets the time zone. A setting that is sent beside it would win. */
  readonly setsZone: boolean
  readonly connectMs: number | undefined
  /** Parameters that tune what Node.js cannot. */
  readonly withoutEffect: readonly string[]
}

/** Hosts add these to tell their own tools apart. */
const LABELS = ['supa', 'workaround', 'uselibpqcompat']
const TUNING = ['keepalives_interval', 'keepalives_count', 'tcp_user_timeout', 'sslcompression', 'load_balance_hosts']
const UNSUPPORTED = ['hostaddr', 'service', 'passfile', 'requirepeer', 'krbsrvname', 'gsslib', 'sslcrldir']

export function malformedUrl(): KilonovaError {
  return new KilonovaError(
    'KN_BAD_OPTION',
    'The database URL must look like postgres://user:password@host:5432/name, with special characters percent-encoded.',
  )
}

function badParameter(name: string, problem: string): KilonovaError {
  return new KilonovaError('KN_BAD_OPTION', `The parameter "${name}" of the database URL ${problem}.`)
}

/** Each parameter that is read is taken out, so that what remains is for the driver and the server. */
class UrlParameters extends URLSearchParams {
  text(name: string): string | undefined {
    const value = this.getAll(name).at(-1)
    this.delete(name)
    return value || undefined
  }

  choice<T extends string>(name: string, choices: readonly T[], fallback?: string): T | undefined {
    const value = this.text(name) ?? (fallback || undefined)
    const chosen = choices.find((choice) => choice === value?.toLowerCase())
    if (value === undefined || chosen) return chosen
    throw badParameter(name, `must be one of: ${choices.join(', ')}`)
  }

  flag(name: string): boolean | undefined {
    const word = this.choice(name, ['true', 'false', '1', '0'])
    return word && (word === 'true' || word === '1')
  }

  number(name: string): number | undefined {
    const value = this.text(name)
    if (value !== undefined && !/^\d{1,6}(\.\d+)?$/.test(value)) throw badParameter(name, 'must be a number')
    return value === undefined ? undefined : Number(value)
  }

  /** Of a number of seconds. For 0, which means no limit, it is the longest that a timer allows. */
  milliseconds(name: string): number | undefined {
    const seconds = this.number(name)
    return seconds === undefined ? undefined : Math.ceil(seconds * 1000) || 2 ** 31 - 1
  }

  file(name: string): Buffer | undefined {
    const path = this.text(name)
    try {
      return path === undefined ? undefined : readFileSync(path)
    } catch (error) {
      throw badParameter(name, `names ${path}, which cannot be read (${codeOf(error)})`)
    }
  }
}

function sslModeOf(parameters: UrlParameters): (typeof SSL_MODES)[number] | undefined {
  const { PGSSLMODE, PGSSL } = process.env
  const [inUrl, accept] = [parameters.text('ssl'), parameters.choice('sslaccept', ['strict', 'accept_invalid_certs'])]
  const other = (inUrl ?? (PGSSLMODE || PGSSL))?.replace(/^(true|1)$/, 'verify-full').replace(/^(false|0)$/, 'disable')
  const mode = parameters.choice('sslmode', SSL_MODES, other)
  if (mode === 'disable' || mode?.startsWith('verify') || !accept) return mode
  return accept === 'strict' ? 'verify-full' : mode === 'require' ? 'no-verify' : mode
}

function tlsOf(parameters: UrlParameters): Tls | undefined {
  let mode = sslModeOf(parameters)
  if (parameters.get('sslrootcert') === 'system') {
    parameters.delete('sslrootcert')
    mode = 'verify-full'
  }
  const [root, certificate, key] = ['sslrootcert', 'sslcert', 'sslkey'].map((name) => parameters.file(name))
  // A certificate without its key cannot be the client's. Prisma calls the authority's "sslcert".
  const [ca, cert] = key ? [root, certificate] : [root ?? certificate]
  const [pfx, crl] = [parameters.file('sslidentity'), parameters.file('sslcrl')]
  const version = (name: string) =>
    parameters.choice(name, ['tlsv1', 'tlsv1.1', 'tlsv1.2', 'tlsv1.3'])?.replace('tls', 'TLS') as 'TLSv1' | undefined
  const direct = parameters.choice('sslnegotiation', ['postgres', 'direct'], process.env.PGSSLNEGOTIATION) === 'direct'
  const options: ConnectionOptions = {
    ca,
    cert,
    key,
    pfx,
    crl,
    passphrase: parameters.text('sslpassword'),
    minVersion: version('ssl_min_protocol_version'),
    maxVersion: version('ssl_max_protocol_version'),
    rejectUnauthorized: mode === 'verify-full' || mode === 'verify-ca' || (ca !== undefined && mode !== 'no-verify'),
    // Anyone can get a certificate from the system's authorities, so with those the name is always checked.
    ...(ca && mode !== 'verify-full' && { checkServerIdentity: () => undefined }),
    ...(parameters.flag('sslsni') === false && { servername: '' }),
  }
  if (mode === 'disable') return undefined
  const optional = (mode === undefined || mode === 'prefer' || mode === 'allow') && !(ca || cert || pfx || direct)
  return { optional, direct, options }
}

interface PoolOptions {
  poolSize?: number | undefined
  connectionWaitMs?: number | undefined
  timeoutMs?: number | undefined
  prepare?: boolean | undefined
}

function poolOptionsOf(parameters: UrlParameters): PoolOptions {
  const [pooled, cached] = [parameters.flag('pgbouncer'), parameters.number('statement_cache_size')]
  const [limit, max] = [parameters.number('connection_limit'), parameters.number('max')]
  return {
    poolSize: Math.ceil(limit ?? max ?? 0) || undefined,
    connectionWaitMs: parameters.milliseconds('pool_timeout'),
    timeoutMs: parameters.milliseconds('socket_timeout'),
    prepare: parameters.flag('prepare') ?? (pooled || cached === 0 ? false : undefined),
  }
}

const parametersOf = (url: string) => new UrlParameters(/\?([^#]*)/.exec(url)?.[1])

/** The repo's options that the URL gives. Its faults wait for `readUrl`, at the first connection. */
export function poolOptionsIn(url: string): PoolOptions {
  try {
    return poolOptionsOf(parametersOf(url))
  } catch {
    return {}
  }
}

export function readUrl(secret: Secret): DatabaseUrl {
  const url = secret.reveal()
  if (!/^postgres(ql)?:\/\//.test(url)) throw malformedUrl()
  // With a bare "/" or "?" in it, the password's start would be looked up as a host, and printed.
  if (/\/\/[^/?@]*:[^/?@]*[/?].*@/.test(url.replace(/[?&]\w+=[^&]*/g, ''))) throw malformedUrl()

  const parameters = parametersOf(url)
  const unsupported = UNSUPPORTED.find((name) => parameters.has(name))
  if (unsupported) throw badParameter(unsupported, 'is not supported. Take it out')
  poolOptionsOf(parameters)
  for (const name of LABELS) parameters.delete(name)
  parameters.choice('gssencmode', ['disable', 'prefer'])
  parameters.choice('client_encoding', ['utf8', 'utf-8', 'unicode', 'auto'])
  parameters.choice('encoding', ['utf8', 'utf-8', 'unicode'])
  const [keepAlive, idle] = [parameters.flag('keepalives'), parameters.number('keepalives_idle')]
  if (keepAlive === false || idle) parameters.set('keep_alive', keepAlive === false ? '0' : String(idle))
  // The driver forgets the URL's port once a parameter names the host.
  const port = /^[^?#]*:(\d+)(?:[/?#]|$)/.exec(url.replace(/\/\/[^/?]*@/, '//'))?.[1]
  if (port && parameters.has('host') && !parameters.has('port')) parameters.set('port', port)
  const appName = parameters.text('fallback_application_name')
  if (appName && !parameters.has('application_name')) parameters.set('application_name', appName)
  const read = {
    tls: tlsOf(parameters),
    wanted: parameters.choice('target_session_attrs', HOST_KINDS, process.env.PGTARGETSESSIONATTRS),
    schema: parameters.text('schema') ?? parameters.text('currentSchema'),
    setsZone: /(-c\s*|--)timezone=/i.test(parameters.get('options') ?? ''),
    connectMs: parameters.milliseconds('connect_timeout'),
    withoutEffect: TUNING.filter((name) => !['0', 'disable', undefined].includes(parameters.text(name))),
  }
  const binding = parameters.choice('channel_binding', ['disable', 'prefer', 'require'])
  if (binding) parameters.set('channel_binding', binding)
  return { ...read, forDriver: new Secret(`${url.replace(/[?#].*/s, '')}?${parameters}`) }
}
