import { METHODS } from 'node:http'
import { KilonovaError, kindOf } from '../base/error.ts'
import type { Req } from '../http/request/req.ts'
import { type Origin, originOf } from './controller.ts'
import type { Entry, Route, StatusAction } from './group.ts'
import { joinPaths, parsePattern, type Segment, shapeOf } from './pattern.ts'
import type { Plugin } from './plugin.ts'
import { ANY_METHOD, SOCKET } from './tree.ts'

export type Callback = (req: Req) => unknown

/** A group with everything that it inherits worked out. */
export interface Scope {
  readonly prefix: string
  /** Outermost first. */
  readonly security: readonly Callback[]
  readonly plugins: readonly Plugin[]
  readonly parent: Scope | undefined
}

export interface FlatRoute {
  readonly method: string
  readonly path: string
  readonly pattern: readonly Segment[]
  readonly action: Callback
  readonly origin: Origin
  readonly scope: Scope
  readonly source: Route
}

export interface FlatStatus {
  readonly status: number
  readonly prefix: readonly Segment[]
  readonly action: StatusAction
}

/** Each keyed by what makes two of them the same. */
export interface FlatRoutes {
  readonly routes: Map<string, FlatRoute>
  readonly statuses: Map<string, FlatStatus>
}

const badRoute = (message: string) => new KilonovaError('KN_BAD_ROUTE', message)

function checkPlugins(plugins: readonly Plugin[], place: string): readonly Plugin[] {
  if (!Array.isArray(plugins)) throw new KilonovaError('KN_BAD_OPTION', `The plugins in ${place} must be a list.`)
  for (const plugin of plugins) {
    if (typeof plugin === 'object' && typeof plugin?.name === 'string') continue
    const remedy = typeof plugin === 'function' ? `Call it: ${plugin.name}().` : 'A plugin is an object with a name.'
    throw new KilonovaError('KN_BAD_OPTION', `One of the plugins in ${place} is ${kindOf(plugin)}. ${remedy}`)
  }
  for (const [index, plugin] of plugins.entries()) {
    if (plugin.single && plugins.some(({ name }, other) => name === plugin.name && other !== index)) {
      throw new KilonovaError(
        'KN_BAD_OPTION',
        `${plugin.name}() is twice in ${place}, and only one would count. Replace the first: inherited.map((one) => one.name === '${plugin.name}' ? ${plugin.name}(…) : one), or give recommended() its options.`,
      )
    }
    for (const [earlier, reason] of Object.entries(plugin.after ?? {})) {
      if (plugins.findIndex(({ name }) => name === earlier) <= index) continue
      throw new KilonovaError(
        'KN_PLUGIN_ORDER',
        `${plugin.name}() ${reason}, so ${earlier}() must come before it in ${place}.`,
      )
    }
  }
  return Object.freeze([...plugins])
}

export function rootScope(plugins: readonly Plugin[]): Scope {
  return { prefix: '/', security: [], plugins: checkPlugins(plugins, "the app's plugins"), parent: undefined }
}

function addRoute(flat: FlatRoutes, source: Route, scope: Scope): void {
  const path = joinPaths(scope.prefix, source.path)
  const pattern = parsePattern(path)
  if (typeof source.action !== 'function')
    throw badRoute(`The action of "${path}" is ${kindOf(source.action)}, not a function.`)
  if (!Array.isArray(source.methods) || source.methods.length === 0)
    throw badRoute(`The route "${path}" needs a list of methods.`)
  if (source.needsSecurity && scope.security.length === 0)
    throw badRoute(`${source.needsSecurity} would be open to all at "${path}". Give its group a security function.`)
  for (const method of source.methods) {
    if (method !== ANY_METHOD && !METHODS.includes(method)) {
      throw badRoute(`The route "${path}" has the unknown method "${method}". Methods are upper-case, such as GET.`)
    }
    const key = `${source.socket ? SOCKET : method} ${shapeOf(pattern)}`
    const twin = flat.routes.get(key)
    if (twin) {
      throw new KilonovaError(
        'KN_DUPLICATE_ROUTE',
        `${method} ${path} matches the same requests as ${method} ${twin.path}. Remove one.`,
      )
    }
    // The builder's types have already tied this action to the parameters and auth of its route.
    const action = source.action as Callback
    flat.routes.set(key, { method, path, pattern, action, origin: originOf(action), scope, source })
  }
}

function addStatus(flat: FlatRoutes, status: number, action: StatusAction, scope: Scope): void {
  const name = `r.status(${status}) in group "${scope.prefix}"`
  if (!Number.isInteger(status) || status < 200 || status > 599) throw badRoute(`${name} needs a code from 200 to 599.`)
  if (typeof action !== 'function') throw badRoute(`The action of ${name} is ${kindOf(action)}, not a function.`)
  const prefix = parsePattern(scope.prefix)
  const key = `${status} ${shapeOf(prefix)}`
  if (flat.statuses.has(key)) throw new KilonovaError('KN_DUPLICATE_ROUTE', `${name} is declared twice. Remove one.`)
  flat.statuses.set(key, { status, prefix, action })
}

function add(flat: FlatRoutes, entry: Entry, scope: Scope): void {
  if (entry?.kind === 'group') {
    const prefix = joinPaths(scope.prefix, entry.prefix)
    const chosen = typeof entry.plugins === 'function' ? entry.plugins(scope.plugins) : entry.plugins
    const inner: Scope = {
      prefix,
      security: entry.security ? [...scope.security, entry.security as Callback] : scope.security,
      plugins: entry.plugins === undefined ? scope.plugins : checkPlugins(chosen as Plugin[], `group "${prefix}"`),
      parent: scope,
    }
    for (const child of entry.entries) add(flat, child, inner)
  } else if (!scope.parent) throw badRoute(`The app's routes must all be made by group(), which states their security.`)
  else if (entry?.kind === 'route') addRoute(flat, entry, scope)
  else if (entry?.kind === 'status') addStatus(flat, entry.status, entry.action, scope)
  else
    throw badRoute(
      `The group "${scope.prefix}" holds ${kindOf(entry)}, which is not a route. Spread a list with "...".`,
    )
}

/** Resolves nested groups into a list of routes, and finds every mistake in them. */
export function flatten(groups: readonly Entry[], root: Scope): FlatRoutes {
  if (!Array.isArray(groups)) throw badRoute('routes must be a list of groups, or a function that returns one.')
  const flat: FlatRoutes = { routes: new Map(), statuses: new Map() }
  for (const entry of groups) add(flat, entry, root)
  return flat
}
