import { controller, localRedirect, type Req, redirect, view } from 'kilonova'
import { authenticate, register } from '../auth.ts'
import type { User } from '../schemas/user.ts'

async function logIn(req: Req, user: User) {
  const session = await req.session()
  session.rotate()
  session.set('user_id', user.id)
  return localRedirect(req.query.next, '/account')
}

export const authController = controller('auth', {
  async register(req: Req) {
    if (req.method !== 'POST') return view()
    const result = await register(req.body)
    if (result.ok) return logIn(req, result.value)
    return view({ email: result.error.values.email, errors: result.error.errors }, { status: 422 })
  },

  async login(req: Req) {
    if (req.method !== 'POST') return view({ notice: (await req.session()).flash('notice') })
    const user = await authenticate(req.body)
    if (user) return logIn(req, user)
    return view({ email: Object(req.body).email, errors: { password: ['does not match that email'] } }, { status: 422 })
  },

  account: () => view(),

  async logout(req: Req) {
    const session = await req.session()
    session.destroy()
    return redirect('/')
  },
})
