import { andThen, type MaybePromise } from '../base/thenable.ts'
import type { Res } from '../http/reply.ts'
import type { Request } from '../http/request.ts'
import type { RequestSession } from '../session/session.ts'
import type { Sessions } from '../session/sessions.ts'

/** Saves the session that a request used, and puts any new cookie on its response. */
export function commitSession(req: Request, res: Res, sessions: Sessions): MaybePromise<void> {
  const commit = (session: RequestSession | undefined) =>
    andThen(session?.commit(), (change) => {
      // What was made from one visitor's session must not reach another through a shared cache.
      if (change || session?.exists) res.headers['cache-control'] ??= 'private, no-cache'
      if (change)
        res.headers['set-cookie'] = [res.headers['set-cookie'] ?? [], sessions.cookieHeader(change, req.secure)].flat()
    })
  return andThen(req.takeSession(), commit)
}
