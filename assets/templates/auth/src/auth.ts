import { allow, type Req, redirect } from 'kilonova'
import { cast, change } from 'kilonova/data'
import { hashPassword, needsRehash, verifyPassword } from 'kilonova/harden'
import { repo } from './repo.ts'
import { User } from './schemas/user.ts'

/** Addresses are kept in lower case, so that one person cannot register twice. */
function credentials(params: unknown) {
  const form = cast(User, {}, params, ['email', 'password'])
  const email = form.getChange('email')
  return email ? form.putChange('email', email.trim().toLowerCase()) : form
}

export async function register(params: unknown) {
  const changes = credentials(params)
    .required(['email', 'password'])
    .format('email', /^[^@\s]+@[^@\s]+$/)
    .length('password', { min: 10 })
    .unique('email')
  const password = changes.valid ? changes.getChange('password') : undefined
  return repo.insert(password ? changes.putChange('password_hash', await hashPassword(password)) : changes)
}

export async function authenticate(params: unknown) {
  const form = credentials(params)
  const password = form.getChange('password') ?? ''
  const user = await repo.getBy(User, { email: form.getChange('email') ?? '' })
  // The password is checked even when there is no such user, so that the answer takes just as long.
  const matches = await verifyPassword(password, user?.password_hash)
  if (!user || !matches) return undefined
  if (needsRehash(user.password_hash))
    await repo.update(change(User, user, { password_hash: await hashPassword(password) }))
  return user
}

/** A group's security function: its actions get the user as `req.auth`, and its templates as `user`. */
export async function requireUser(req: Req) {
  const id = (await req.session()).get<number>('user_id')
  const user = id === undefined ? null : await repo.get(User, id)
  if (!user)
    return redirect(req.method === 'GET' ? `/login?next=${encodeURIComponent(req.path + req.search)}` : '/login')
  req.locals.user = user
  return allow(user)
}
