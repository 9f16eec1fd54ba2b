import { refusePromise } from '../base/async/unawaited.ts'
import { type BuiltInReply, genuine, headersOf, type ReplyInit, statusOf } from '../http/replies/reply.ts'

export interface ViewReply<Variables extends object = object> extends BuiltInReply<'view'> {
  /** `undefined` stands for `controller/action`. */
  readonly template: string | undefined
  readonly variables: Variables
}

/** Renders the template named after the controller and action, such as `posts/show`. */
export function view<Variables extends object>(variables?: Variables, init?: ReplyInit): ViewReply<Variables>
/** Renders the template of that name. */
export function view<Variables extends object>(
  name: string,
  variables?: Variables,
  init?: ReplyInit,
): ViewReply<Variables>
export function view(first?: string | object, second?: object, third?: ReplyInit): ViewReply {
  const named = typeof first === 'string'
  const init = named ? third : second
  // Liquid waits for a variable that is a promise, but would find no variables in one.
  refusePromise(named ? second : first, 'view()')
  return {
    type: 'view',
    template: named ? first : undefined,
    variables: (named ? second : first) ?? {},
    status: statusOf(init),
    headers: headersOf(init),
    [genuine]: true,
  }
}
