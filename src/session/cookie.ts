// How a session's id travels. A response that sets the session's cookie replaces whichever the browser has, and the
// request may not have seen that one. So an id has up to three more cookies, named after the first:
// - "_pending" holds a session begun by a request from another site, which SameSite may have sent without the cookie.
// - "_new_7" is a spare for a new session, since several tabs may each begin one at the same time.
// - "_rotated" is a spare for a login, since a slow request from before it may still begin a session.
// The next request that carries several ids joins their sessions.

/** What a request's cookies say of its session. */
export interface Claims {
  /** The values of every cookie with the session's name, likeliest first. */
  readonly ids: readonly string[]
  /** The other cookies' ids, by what follows the session's name. */
  readonly others: ReadonlyMap<string, string>
  /** Whether SameSite may have kept the cookie from this request. */
  mayBeWithheld(): boolean
  /** Only browsers get spares. Other clients may expect one cookie. */
  isBrowser(): boolean
}

/** What to tell the browser: a new id, or with `maxAgeMs` 0, to forget the old one. */
export interface CookieChange {
  readonly id: string
  readonly maxAgeMs: number
  /** What follows the session's name. */
  readonly suffix: string
}

export const [PENDING, ROTATED, NEW] = ['_pending', '_rotated', '_new_']
/** Holds no id. Chromium drops the pages that it keeps for Back when a cookie changes, but may miss one that is HttpOnly. */
export const ENDED = '_ended'
/** So many names for spares bound the size of a request's cookies, and the work of joining them. */
export const SPARE_SLOTS = 32
/** How long after a session begins another request may still be on its way. */
export const SPARE_MS = 300_000

const ID = /^[\w-]{43}$/
const SUFFIXES = new Set([PENDING, ROTATED, ...Array.from({ length: SPARE_SLOTS }, (_, slot) => `${NEW}${slot}`)])
const NO_OTHERS: Claims['others'] = new Map()

export const isId = (text: string): boolean => ID.test(text)

export function otherIds(name: string, cookies: Readonly<Record<string, string | undefined>>): Claims['others'] {
  let found: Map<string, string> | undefined
  for (const key in cookies) {
    const suffix = key.startsWith(name) ? key.slice(name.length) : ''
    if (SUFFIXES.has(suffix)) found = (found ?? new Map()).set(suffix, cookies[key])
  }
  return found ?? NO_OTHERS
}

export const forgetting = (suffix: string): CookieChange => ({ id: '', maxAgeMs: 0, suffix })
