// The cookies of one request: those that came with it, and those that its response will set.
import { parse, serialize } from 'cookie-es'
import { refusePromise } from '../../base/async/unawaited.ts'
import { KilonovaError, kindOf, messageOf } from '../../base/error.ts'
import { checkOptions, wholeNumber } from '../../base/options.ts'
import type { Keyring } from '../../base/secrets/keyring.ts'
import { headerText, NOT_ASCII } from '../bodies/charset.ts'

export interface CookieOptions {
  /** Default: until the browser closes. */
  maxAgeSeconds?: number | undefined
  /** Signs the value with the app's `secret`. Read it from `req.signedCookies`. The visitor can still see it. */
  signed?: boolean | undefined
  /** Default `/`. */
  path?: string | undefined
  /** Shares the cookie with subdomains. Default: this host only. */
  domain?: string | undefined
  /** Default `lax`. */
  sameSite?: 'strict' | 'lax' | 'none' | undefined
  /** With `false`, the page's scripts can read it. Default `true`. */
  httpOnly?: boolean | undefined
  /** Default: always, except over plain HTTP in development. */
  secure?: boolean | undefined
  /** For a page inside another site's frame: a separate cookie for each such site. */
  partitioned?: boolean | undefined
}

export type CookieMap = Record<string, string | undefined>

const OPTIONS = ['maxAgeSeconds', 'signed', 'path', 'domain', 'sameSite', 'httpOnly', 'secure', 'partitioned'] as const
/** Browsers drop a cookie whose name and value are longer, without a word (RFC 6265bis). */
const MAX_BYTES = 4096
const PURPOSE = 'signed cookie'
/** Format 1: "s1", when it expires in seconds since 1970 (or nothing), the signature, and the value. */
const SIGNED = /^s1\.(\d*)\.([\w-]{43})\.(.*)$/s

const signedText = (name: string, expires: string, value: string) => `s1;${name};${expires};${value}`

function signed(keyring: Keyring, name: string, value: string, maxAgeSeconds: number | undefined): string {
  const expires = maxAgeSeconds === undefined ? '' : String(Math.ceil(Date.now() / 1000) + maxAgeSeconds)
  return `s1.${expires}.${keyring.sign(PURPOSE, signedText(name, expires, value))}.${value}`
}

function verified(keyring: Keyring, name: string, text: string): string | undefined {
  const [, expires, signature = '', value = ''] = SIGNED.exec(text) ?? []
  if (expires === undefined || (expires !== '' && Number(expires) * 1000 <= Date.now())) return undefined
  return keyring.verifies(PURPOSE, signedText(name, expires, value), signature) ? value : undefined
}

export function isWithin(host: string, domain: string): boolean {
  return `.${host.replace(/:\d+$/, '')}`.toLowerCase().endsWith(`.${domain.replace(/^\./, '')}`.toLowerCase())
}

export class CookieJar {
  /** By name, the first that was sent. */
  readonly first: CookieMap = Object.create(null)
  /** A signed cookie was found good, so the response may be made for this visitor alone. */
  hasVerified = false
  readonly #all: Record<string, string | string[] | undefined>
  readonly #keyring: Keyring
  #signed: CookieMap | undefined
  /** By what makes two cookies the same to a browser. */
  #outgoing: Map<string, string> | undefined

  constructor(header: string, keyring: Keyring) {
    // One at a time, since each may come from another program, with another charset.
    this.#all = parse(NOT_ASCII.test(header) ? header.split(';').map(headerText).join(';') : header, {
      allowMultiple: true,
    })
    for (const name in this.#all) {
      const values = this.#all[name]
      this.first[name] = typeof values === 'string' ? values : values?.[0]
    }
    this.#keyring = keyring
  }

  /**
   * A parent domain or another path may have a cookie of the same name. Browsers send longer paths and older cookies
   * first, so the last is likeliest to be the one that this app set, and it leads this list.
   */
  candidates(name: string): string[] {
    const values = this.#all[name] ?? []
    return typeof values === 'string' ? [values] : values.toReversed()
  }

  get signed(): CookieMap {
    if (this.#signed) return this.#signed
    this.#keyring.require(PURPOSE)
    const good: CookieMap = Object.create(null)
    for (const name in this.#all) {
      for (const text of this.candidates(name).reverse()) {
        const value = good[name] ?? verified(this.#keyring, name, text)
        if (value === undefined) continue
        good[name] = value
        this.hasVerified = true
      }
    }
    this.#signed = good
    return good
  }

  /** The `Set-Cookie` lines so far. */
  get outgoing(): string[] | undefined {
    return this.#outgoing && [...this.#outgoing.values()]
  }

  set(name: string, value: string, options: CookieOptions, secureByDefault: boolean): void {
    checkOptions('A cookie', options, OPTIONS)
    refusePromise(value, 'setCookie()')
    const refuse = (problem: string) =>
      new KilonovaError('KN_BAD_OPTION', `The cookie ${JSON.stringify(name)} ${problem}.`)
    if (typeof name !== 'string' || typeof value !== 'string')
      throw refuse(`takes text for its name and its value, and its value is ${kindOf(value)}`)
    if (!value.isWellFormed()) throw refuse('holds half of a surrogate pair')
    const { maxAgeSeconds, path = '/', domain, sameSite = 'lax', httpOnly = true, partitioned } = options
    if (!path.startsWith('/')) throw refuse('has a path that does not start with "/"')
    // Browsers take these only with Secure, in development too.
    const secure =
      options.secure ?? (secureByDefault || sameSite === 'none' || partitioned || /^__(Host|Secure)-/i.test(name))
    const maxAge = maxAgeSeconds === undefined ? undefined : wholeNumber('maxAgeSeconds', maxAgeSeconds, 0)
    const text = options.signed ? signed(this.#keyring, name, value, maxAge) : value
    let line: string
    try {
      line = serialize(name, text, { maxAge, path, domain, sameSite, httpOnly, secure, partitioned })
    } catch (error) {
      throw refuse(`is not valid: ${messageOf(error)}`)
    }
    const size = line.indexOf(';') - '='.length
    if (size > MAX_BYTES)
      throw refuse(`takes ${size} bytes, and browsers drop one of more than ${MAX_BYTES}. Keep it in the session`)
    this.#outgoing ??= new Map()
    this.#outgoing.set([name, path, domain, Boolean(partitioned)].join(';'), line)
  }
}
