import { serialize } from 'cookie-es'
import { KilonovaError, messageOf } from '../base/error.ts'
import { checkOptions, numberOptions } from '../base/options.ts'
import type { SessionStore } from './store.ts'

export interface SessionOptions {
  /** Default: the app's back end, else memory. */
  store?: SessionStore | undefined
  /** How long a session lasts, however active. Default 24 hours. */
  lifetimeMs?: number
  /** How long a session lasts unused. Default 1 hour. */
  idleMs?: number
  /** How often expired sessions are cleared away. Default 60 s. */
  sweepMs?: number
  /** How many sessions the memory store holds. Default 100,000. */
  maxInMemory?: number
  cookie?: {
    /** Default `session_id`. */
    name?: string
    /** Default `lax`. */
    sameSite?: 'strict' | 'lax' | 'none'
    /** Shares the cookie with subdomains. Default: this host only. */
    domain?: string
    /** Default: always, except over plain HTTP in development. */
    secure?: boolean
  }
}

export interface SessionSettings {
  readonly lifetimeMs: number
  readonly idleMs: number
  readonly sweepMs: number
  readonly maxInMemory: number
  readonly cookie: {
    readonly name: string
    readonly sameSite: 'strict' | 'lax' | 'none'
    readonly domain?: string
    readonly secure?: boolean
  }
}

export function resolveSessionSettings(options: SessionOptions = {}): SessionSettings {
  const { store: _store, cookie: given = {}, ...numbers } = options
  checkOptions('session.cookie', given, ['name', 'sameSite', 'domain', 'secure'])
  const cookie = { ...given, name: given.name ?? 'session_id', sameSite: given.sameSite ?? 'lax' }
  // Browsers take these only with Secure, in development too.
  if (cookie.sameSite === 'none' || /^__(Host|Secure)-/i.test(cookie.name)) cookie.secure ??= true
  try {
    serialize(cookie.name, 'check', { ...cookie, path: '/' })
  } catch (error) {
    throw new KilonovaError('KN_BAD_OPTION', `session.cookie is not valid: ${messageOf(error)}.`)
  }
  return {
    ...numberOptions(
      'session',
      { lifetimeMs: 86_400_000, idleMs: 3_600_000, sweepMs: 60_000, maxInMemory: 100_000 },
      numbers,
    ),
    cookie,
  }
}
