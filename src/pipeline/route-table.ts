import type { Logger } from '../base/logger.ts'
import { isWebSocketRequest } from '../http/listening/upgrade-request.ts'
import { status } from '../http/replies/basic.ts'
import type { IncomingRequest } from '../http/request/incoming-request.ts'
import type { MatchedRoute } from '../http/request/req.ts'
import { INLINE, type Origin } from '../router/controller.ts'
import type { Callback, FlatRoute, FlatRoutes, FlatStatus, Scope } from '../router/flatten.ts'
import type { StatusAction } from '../router/group.ts'
import { readParams, type Segment } from '../router/pattern.ts'
import { ANY_METHOD, RouteTree, SOCKET } from '../router/tree.ts'
import { validating } from '../router/validation.ts'
import type { Chain, PluginHost } from './plugin-host.ts'

/** All that happens to a request, worked out at boot. A request with no route gets one too. */
export interface Plan {
  readonly chain: Chain
  readonly security: readonly Callback[]
  readonly action: Callback
  readonly origin: Origin
  readonly isOptionsRoute?: boolean
}

interface RoutePlan extends Plan {
  readonly route: MatchedRoute
  /** `undefined` when the path has no parameters. */
  readonly pattern: readonly Segment[] | undefined
}

const notFound = () => status(404)
const malformed = () => status(400, { message: 'The path is not valid percent-encoded UTF-8.' })

function refusal(chain: Chain, action: Callback): Plan {
  return { chain, security: [], action, origin: INLINE }
}

async function planFor(
  { method, scope, action, origin, path, pattern, source }: FlatRoute,
  chain: Chain,
): Promise<RoutePlan> {
  return {
    chain,
    security: scope.security,
    action: await validating(source.options, action),
    origin,
    isOptionsRoute: method === 'OPTIONS',
    route: Object.freeze({
      path,
      controller: origin.controller,
      action: origin.action,
      ...(source.files && { servesFiles: true as const }),
    }),
    pattern: pattern.some((segment) => segment.kind !== 'static') ? pattern : undefined,
  }
}

function isUnder(segments: readonly string[], prefix: readonly Segment[]): boolean {
  return (
    prefix.length <= segments.length &&
    prefix.every((part, index) => part.kind !== 'static' || part.text === segments[index])
  )
}

/** Of two prefixes of one path, the longer; or as in routing, the first to be static where the other is not. */
function isCloser(prefix: readonly Segment[], other: readonly Segment[]): boolean {
  if (prefix.length !== other.length) return prefix.length > other.length
  return prefix.find(({ kind }, index) => kind !== other[index]?.kind)?.kind === 'static'
}

/** Chooses the plan for each request, and the action for each status. */
export class RouteTable {
  readonly #tree = new RouteTree<RoutePlan>()
  readonly #statuses = new Map<string, FlatStatus>()
  readonly #log: Logger
  #rootChain: Chain = { pre: [], post: [] }

  constructor(log: Logger) {
    this.#log = log
  }

  /** Starts the plugins first and then adds all the routes in one step, so no request sees half of them. */
  async add({ routes, statuses }: FlatRoutes, root: Scope, plugins: PluginHost): Promise<void> {
    this.#rootChain = await plugins.start(root.plugins)
    const planned: [FlatRoute, RoutePlan][] = []
    for (const route of routes.values())
      planned.push([route, await planFor(route, await plugins.start(route.scope.plugins))])
    for (const [{ method, path, pattern, source }, plan] of planned) {
      this.#tree.set(source.socket ? SOCKET : method, pattern, plan)
      const problem = source.files?.problem()
      if (problem) this.#log.warn(`r.files('${path}') has nothing to serve. ${problem}`)
    }
    for (const [key, entry] of statuses) this.#statuses.set(key, entry)
  }

  /** Also fills in `req.route` and `req.params`. */
  match(req: IncomingRequest): Plan {
    const plan = this.#find(req)
    // A preflight belongs to the group of the route that it asks about, whose cors() has to answer it. If none does,
    // another group's action must not run under these plugins, so then it is a 405.
    const asked = req.method === 'OPTIONS' ? req.headers['access-control-request-method'] : undefined
    const about = asked ? this.#tree.find(asked, req.segments) : undefined
    if (!about || about.chain === plan.chain || plan.isOptionsRoute) return plan
    req.route = undefined
    return refusal(about.chain, () => this.#wrongMethod(req))
  }

  #find(req: IncomingRequest): Plan {
    const method = isWebSocketRequest(req) ? SOCKET : req.method
    let plan = this.#tree.findLiteral(method, req.path)
    if (!plan) {
      if (req.path === '*' && req.method === 'OPTIONS') return refusal(this.#rootChain, () => status(204))
      if (req.hasMalformedPath) return refusal(this.#rootChain, malformed)
      plan = this.#tree.find(method, req.segments)
      if (!plan) return this.#miss(req)
      if (plan.pattern) req.params = readParams(plan.pattern, req.segments)
    }
    req.route = plan.route
    return plan
  }

  #miss(req: IncomingRequest): Plan {
    const [method] = this.#tree.methodsFor(req.segments)
    const neighbour = method === undefined ? undefined : this.#tree.find(method, req.segments)
    return neighbour ? refusal(neighbour.chain, () => this.#wrongMethod(req)) : refusal(this.#rootChain, notFound)
  }

  #wrongMethod(req: IncomingRequest): unknown {
    const methods = this.#tree.methodsFor(req.segments).filter((method) => method !== ANY_METHOD)
    const isUnread = req.methodField === 'POST' && req.headers.expect !== undefined
    const message = isUnread ? 'A large form must be sent without Expect for its _method to count.' : undefined
    return status(405, { headers: { allow: methods.join(', ') }, message })
  }

  /** The action for `code` whose group has the longest prefix of the request's path. */
  statusAction(code: number, req: IncomingRequest): StatusAction | undefined {
    let best: FlatStatus | undefined
    for (const entry of this.#statuses.values()) {
      if (entry.status !== code || !isUnder(req.segments, entry.prefix)) continue
      if (!best || isCloser(entry.prefix, best.prefix)) best = entry
    }
    return best?.action
  }
}
