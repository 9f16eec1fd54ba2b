// Added to the generated app, so that the runner can log many visitors in without hashing a password for each.

import { group, status } from 'kilonova'

export const enterRoutes = group({ security: false }, (r) => [
  r.get('/enter/:id', async (req) => {
    const session = await req.session()
    session.set('user_id', Number(req.params.id))
    return status(204)
  }),
])
