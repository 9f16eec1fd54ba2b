import { andThen, type MaybePromise } from '../base/async/thenable.ts'
import { addCookies } from '../http/headers/headers.ts'
import type { Res } from '../http/replies/reply.ts'
import type { IncomingRequest } from '../http/request/incoming-request.ts'
import type { RequestSession } from '../session/session.ts'
import type { Sessions } from '../session/sessions.ts'
import { keepPrivate } from './caching.ts'

/** Saves the session that a request used, and puts any new cookie on its response. */
export function commitSession(req: IncomingRequest, res: Res, sessions: Sessions): MaybePromise<void> {
  function commit(session: RequestSession | undefined): MaybePromise<void> {
    if (!session) return
    if (session.keptKeys.length > 0) {
      req.log.warn(
        { keys: session.keptKeys },
        'A request from another site, or from before the session began, set or deleted keys of a session that it cannot see, and those stay as they were. Use flash() there, or rotate() for a login.',
      )
    }
    const { holdsValues } = session
    return andThen(session.commit(), (changes = []) => {
      if (changes.length > 0 || session.exists) keepPrivate(req, res, holdsValues)
      if (changes.length > 0)
        addCookies(
          res.headers,
          changes.map((change) => sessions.cookieHeader(change, req.secure)),
        )
    })
  }
  return andThen(req.takeSession(), commit)
}
