import { group } from 'kilonova'
import { rateLimit } from 'kilonova/plugins'
import { requireUser } from '../auth.ts'
import { authController } from '../controllers/auth.ts'

const guessing = rateLimit({ max: 10, windowMs: 300_000, methods: ['POST'] })

export const authRoutes = [
  group({ security: false, plugins: (inherited) => [...inherited, guessing] }, (r) => [
    r.match(['GET', 'POST'], '/register', authController.register),
    r.match(['GET', 'POST'], '/login', authController.login),
  ]),

  group({ security: requireUser }, (r) => [
    r.get('/account', authController.account),
    r.post('/logout', authController.logout),
  ]),
]
