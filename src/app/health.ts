import { json } from '../http/replies/basic.ts'
import type { Reply } from '../http/replies/reply.ts'
import type { Req } from '../http/request/req.ts'

const answer = (state: string, status: number) =>
  json({ status: state }, { status, headers: { 'cache-control': 'no-store' } })

/** The actions made here, which the audit lets go without the usual plugins. */
export const probes: WeakSet<object> = new WeakSet()

function probe<Action extends object>(action: Action): Action {
  probes.add(action)
  return action
}

/** An action that answers 200 for as long as the process can answer at all. */
export function liveness(): () => Reply {
  return probe(function liveness() {
    return answer('alive', 200)
  })
}

/** An action that answers 503 once the app is stopping, or while `check` throws, returns `false` or takes over `timeoutMs`. */
export function readiness(
  check?: () => unknown,
  { timeoutMs = 2000 }: { timeoutMs?: number } = {},
): (req: Req) => Promise<Reply> {
  return probe(async function readiness(req: Req) {
    if (req.stopping) return answer('stopping', 503)
    let timer: NodeJS.Timeout | undefined
    const late = new Promise((resolve) => {
      timer = setTimeout(resolve, timeoutMs, false)
    })
    try {
      if ((await Promise.race([check?.(), late])) !== false) return answer('ready', 200)
    } catch (err) {
      req.log.warn({ err }, 'The readiness check failed')
    } finally {
      clearTimeout(timer)
    }
    return answer('unready', 503)
  })
}
