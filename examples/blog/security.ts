import { allow, deny, type Environment, type Req, status } from 'kilonova'
import { findPost } from './posts.ts'
import { repo } from './repo.ts'
import { User } from './schemas.ts'

export const DEMO_USER_ID = 1

const challenge = deny({ headers: { 'www-authenticate': 'Bearer' } })

/** Identifies the API's caller, who may be nobody. In development, nobody is the demo user. */
export function apiCaller(environment: Environment) {
  return async function identify(req: Req) {
    if (req.headers.authorization !== undefined) return challenge
    return allow(environment === 'development' ? ((await repo.get(User, DEMO_USER_ID)) ?? undefined) : undefined)
  }
}

export function requireToken(req: Req<object, User | undefined>) {
  return req.auth ? allow(req.auth) : challenge
}

type OwnerReq = Req<{ id: string }, User>

/** Wraps an action that only a post's author may run. */
export function ownPost<R>(action: (req: OwnerReq, post: NonNullable<Awaited<ReturnType<typeof findPost>>>) => R) {
  return async (req: OwnerReq) => {
    const post = await findPost(req.params.id, req.auth)
    if (!post) return status(404)
    return post.user_id === req.auth.id ? action(req, post) : status(403)
  }
}
