import { isThenable } from '../base/async/thenable.ts'
import { KilonovaError, messageOf } from '../base/error.ts'
import { checkOptions } from '../base/options.ts'
import { absolutePath } from '../base/project/path.ts'
import { checkTimeZone } from '../base/time/time-zone.ts'
import { HTML_TYPE } from '../http/replies/basic.ts'
import { type ReplyHandler, respond } from '../http/replies/reply.ts'
import type { Engine } from './engine.ts'
import type { ViewReply } from './view.ts'

export interface ViewOptions {
  /** Where the `.liquid` files are. Default `views`. */
  folder?: string | URL
  /** The zone that instants are printed in. Default `UTC`, whatever the machine's. */
  timeZone?: string
  /** More filters. What they return is escaped, unless it is `html`. */
  filters?: Readonly<Record<string, (value: never, ...args: never[]) => unknown>>
}

function fail(name: string, cause: unknown): never {
  const original = cause instanceof Error && 'originalError' in cause ? cause.originalError : undefined
  if (original instanceof KilonovaError) throw original
  throw new KilonovaError('KN_VIEW', `The template "${name}" failed: ${messageOf(cause)}`, { cause })
}

export function viewHandler(given: string | URL | ViewOptions, cache: boolean): ReplyHandler<ViewReply> {
  const options = typeof given === 'string' || given instanceof URL ? { folder: given } : given
  checkOptions<ViewOptions>('views', options, ['folder', 'timeZone', 'filters'])
  const { folder = 'views', timeZone = 'UTC', filters = {} }: ViewOptions = options
  const settings = { folder: absolutePath(folder), timeZone: checkTimeZone(timeZone), filters, cache }
  let engine: Engine | undefined

  return function handle(reply, req, from): ReturnType<ReplyHandler> {
    const name = reply.template ?? (from.controller && `${from.controller}/${from.action}`)
    if (!name)
      throw new KilonovaError(
        'KN_VIEW',
        "An action outside a controller must name its template: view('name', variables).",
      )
    if (!engine)
      return import('./engine.ts').then(({ createEngine }) => {
        engine ??= createEngine(settings)
        return handle(reply, req, from)
      })
    try {
      // A copy, because {% increment %} writes to the variables that it is given.
      const page = engine(name, { ...reply.variables }, req.locals)
      if (!isThenable(page)) return respond(reply, HTML_TYPE, page)
      return page.then(
        (text) => respond(reply, HTML_TYPE, text),
        (cause) => fail(name, cause),
      )
    } catch (cause) {
      fail(name, cause)
    }
  }
}
