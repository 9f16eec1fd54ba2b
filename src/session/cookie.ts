// How a session's id travels. A request from another site may come without the visitor's cookie, and a new one of the
// same name would replace their login. So a session begun there is "pending": it has a cookie of its own, until a
// request that carries both can join them.

/** What a request's cookies say of its session. */
export interface Claims {
  /** The values of every cookie with the session's name, likeliest first. */
  readonly ids: readonly string[]
  readonly pendingId: string | undefined
  /** Whether SameSite may have kept the cookie from this request. */
  mayBeWithheld(): boolean
}

/** What to tell the browser: a new id, or with `maxAgeMs` 0, to forget the old one. */
export interface CookieChange {
  readonly id: string
  readonly maxAgeMs: number
  readonly isPending: boolean
}

export const pendingName = (name: string): string => `${name}_pending`
