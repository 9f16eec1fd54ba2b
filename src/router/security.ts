import { type RedirectReply, type StatusInit, type StatusReply, status } from '../http/replies/basic.ts'
import { genuine, isGenuine } from '../http/replies/reply.ts'

export interface Allow<Auth> {
  readonly type: 'allow'
  readonly auth: Auth
  readonly [genuine]: true
}

export interface Deny {
  readonly type: 'deny'
  readonly reply: StatusReply
  readonly [genuine]: true
}

/** What a security function may answer. Anything else denies, and is logged as a bug. */
export type SecurityAnswer = boolean | Allow<unknown> | Deny | RedirectReply

/** The type of `req.auth` behind a security function that returns `Answer`. `true` keeps the parent group's. */
export type AuthOf<Answer, Parent> = Answer extends Allow<infer Auth> ? Auth : Answer extends true ? Parent : never

/** Lets the request through, with `auth` as `req.auth`. */
export function allow<Auth>(auth: Auth): Allow<Auth> {
  return { type: 'allow', auth, [genuine]: true }
}

/** Refuses the request. The status is 401 unless given. */
export function deny(init: StatusInit & { status?: number } = {}): Deny {
  return { type: 'deny', reply: status(init.status ?? 401, init), [genuine]: true }
}

export function isSecurityAnswer(value: unknown): value is SecurityAnswer {
  if (typeof value === 'boolean') return true
  return isGenuine(value) && (value.type === 'allow' || value.type === 'deny' || value.type === 'redirect')
}
