import { controller, localRedirect, type Req, redirect, view } from 'kilonova'
import { authenticate, issueToken, register, saveEmail } from '../accounts.ts'
import { mailer } from '../mail.ts'
import type { User } from '../schemas.ts'

async function logIn(req: Req, user: User) {
  const session = await req.session()
  session.rotate()
  session.set('user_id', user.id)
  session.flash('notice', `Welcome, ${user.username}.`)
  return localRedirect(req.query.next)
}

export const accounts = controller('accounts', {
  async register(req: Req) {
    if (req.method !== 'POST') return view()
    const result = await register(req.body)
    return result.ok
      ? logIn(req, result.value)
      : view({ form: result.error.values, errors: result.error.errors }, { status: 422 })
  },

  async login(req: Req) {
    if (req.method !== 'POST') return view()
    const user = await authenticate(req.body)
    if (user) return logIn(req, user)
    return view(
      { username: Object(req.body).username, errors: { password: ['does not match that username'] } },
      { status: 422 },
    )
  },

  async logout(req: Req) {
    const session = await req.session()
    session.destroy()
    return redirect('/')
  },

  async mail(req: Req<object, User>) {
    if (req.method !== 'POST') return view({ email: req.auth.email, sendsMail: mailer !== undefined })
    const result = await saveEmail(req.auth, req.body)
    if (!result.ok)
      return view({ email: Object(req.body).email, sendsMail: true, errors: result.error.errors }, { status: 422 })
    const session = await req.session()
    session.flash('notice', 'Saved.')
    return redirect('/mail')
  },

  async token(req: Req<object, User>) {
    return view(
      { token: req.method === 'POST' ? await issueToken(req.auth) : undefined },
      { headers: { 'cache-control': 'no-store' } },
    )
  },
})
