import { allow, deny, type Environment, type Req, redirect, status } from 'kilonova'
import { userWithToken } from './accounts.ts'
import { findPost } from './posts.ts'
import { repo } from './repo.ts'
import { User } from './schemas.ts'

export const DEMO_USER_ID = 1

const challenge = deny({ headers: { 'www-authenticate': 'Bearer' } })

/** Identifies a browser's user, who may be nobody, by the session. */
export async function visitor(req: Req) {
  const session = await req.session()
  const id = session.get<number>('user_id')
  const user = id === undefined ? null : await repo.get(User, id)
  req.locals.user = user
  req.locals.notice = () => session.flash('notice')
  return allow(user ?? undefined)
}

export function requireUser(req: Req<object, User | undefined>) {
  if (req.auth) return allow(req.auth)
  return redirect(req.method === 'GET' ? `/login?next=${encodeURIComponent(req.path)}` : '/login')
}

/** Identifies the API's caller, who may be nobody. In development, nobody is the demo user. */
export function apiCaller(environment: Environment) {
  return async function identify(req: Req) {
    // The API never reads the session cookie, which is why it needs no CSRF token.
    if (req.headers.authorization !== undefined) {
      const token = /^Bearer (\S+)$/i.exec(req.headers.authorization)?.[1]
      const user = token && (await userWithToken(token))
      return user ? allow(user) : challenge
    }
    // Any page in the developer's browser can post here, and must not get to be the demo user.
    const { origin } = req.headers
    const isDemo = environment === 'development' && (origin === undefined || origin === `http://${req.host}`)
    return allow(isDemo ? ((await repo.get(User, DEMO_USER_ID)) ?? undefined) : undefined)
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
