import { KilonovaError } from '../base/error.ts'
import type { ActionName, Req } from '../http/request/req.ts'

type Fallback = (req: Req, unexpected: unknown) => unknown

export interface ControllerOptions {
  /** Receives what an action returned when that is not a reply, and returns the reply to send. */
  fallback?: Fallback
}

export interface Origin extends ActionName {
  readonly fallback: Fallback | undefined
  /** The function as it was written, for the audit to read. */
  readonly source?: object
}

export const INLINE: Origin = { controller: undefined, action: undefined, fallback: undefined }

const origins = new WeakMap<object, Origin>()

/** Names a set of actions. The names give each action its default template, and appear in logs and traces. */
export function controller<Actions extends Record<string, (...args: never[]) => unknown>>(
  name: string,
  actions: Actions,
  { fallback }: ControllerOptions = {},
): Readonly<Actions> {
  const entries = Object.entries(actions).map(([action, run]) => {
    if (typeof run !== 'function') {
      throw new KilonovaError('KN_BAD_ROUTE', `"${action}" in the controller "${name}" must be a function.`)
    }
    // A copy, so that one function can serve in two controllers under two names.
    const bound = run.bind(actions)
    origins.set(bound, { controller: name, action, fallback, source: run })
    return [action, bound]
  })
  return Object.freeze(Object.fromEntries(entries))
}

export function originOf(action: object): Origin {
  return origins.get(action) ?? INLINE
}
