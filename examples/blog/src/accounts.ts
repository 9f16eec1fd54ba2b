import { hash, randomBytes } from 'node:crypto'
import { cast, change } from 'kilonova/data'
import { hashPassword, needsRehash, verifyPassword } from 'kilonova/harden'
import { repo } from './repo.ts'
import { User } from './schemas.ts'

export async function register(params: unknown) {
  const changes = cast(User, {}, params, ['username', 'password'])
    .required(['username', 'password'])
    .format('username', /^[a-z0-9_]{3,30}$/, { message: 'must be 3 to 30 lower-case letters, digits or _' })
    .length('password', { min: 10 })
    .unique('username')
  const password = changes.valid && changes.getChange('password')
  return repo.insert(password ? changes.putChange('password_hash', await hashPassword(password)) : changes)
}

export async function authenticate(params: unknown) {
  const form = cast(User, {}, params, ['username', 'password'])
  const password = form.getChange('password') ?? ''
  const user = await repo.getBy(User, { username: form.getChange('username') ?? '' })
  // The password is checked even when there is no such user, so that the answer takes just as long.
  if (!(await verifyPassword(password, user?.password_hash)) || !user?.password_hash) return undefined
  if (needsRehash(user.password_hash))
    await repo.update(change(User, user, { password_hash: await hashPassword(password) }))
  return user
}

/** A blank address turns the mail off. */
export function saveEmail(user: User, params: unknown) {
  return repo.update(
    cast(User, user, params, ['email']).format('email', /^[^\s@,<>]+@[^\s@,<>]+$/, { message: 'must be one address' }),
  )
}

/** Replaces the user's API token. Only its hash is kept, so it can be shown just once. */
export async function issueToken(user: User) {
  const token = randomBytes(32).toString('base64url')
  await repo.update(change(User, user, { token_hash: hash('sha256', token) }))
  return token
}

export function userWithToken(token: string) {
  return repo.getBy(User, { token_hash: hash('sha256', token) })
}
