import { isThenable } from '../base/async/thenable.ts'
import { KilonovaError } from '../base/error.ts'
import { HTML_TYPE } from '../http/replies/basic.ts'
import { type ReplyHandler, respond } from '../http/replies/reply.ts'
import type { Engine } from './engine.ts'
import { fail, resolveViewSettings, type ViewOptions } from './options.ts'
import type { ViewReply } from './view.ts'

export function viewHandler(given: string | URL | ViewOptions, cache: boolean): ReplyHandler<ViewReply> {
  const settings = resolveViewSettings(given, cache)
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
