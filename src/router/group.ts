import { KilonovaError, kindOf } from '../base/error.ts'
import { checkOptions } from '../base/options.ts'
import type { OutputOf, StandardSchema } from '../base/standard-schema.ts'
import type { FieldMap } from '../http/bodies/urlencoded.ts'
import type { Req } from '../http/request/req.ts'
import type { SocketHandler, SocketOptions } from '../realtime/handler.ts'
import { type SocketRoute, socketRoute, upgradeAction } from '../realtime/upgrade.ts'
import { type FilesOptions, filesAction, filesProblem } from '../static/files.ts'
import { type OpenApiOptions, openApiAction } from './open-api.ts'
import type { ParamsOf } from './pattern.ts'
import type { Plugin } from './plugin.ts'
import type { AuthOf, SecurityAnswer } from './security.ts'
import { ANY_METHOD } from './tree.ts'
import { checkRouteOptions, type RouteOptions, type Validated } from './validation.ts'

export type Method = 'GET' | 'HEAD' | 'POST' | 'PUT' | 'PATCH' | 'DELETE' | 'OPTIONS'

/** Why a status action runs. */
export interface Failure {
  readonly status: number
  /** A sentence that is fit for the client, if the refusal gave one. */
  readonly message: string | undefined
  /** What was thrown, if anything. Never show it to clients. */
  readonly error: unknown
}

export type StatusAction = (req: Req, failure: Failure) => unknown

export interface Route<M extends string = string, Path extends string = string, Result = unknown> {
  readonly kind: 'route'
  readonly methods: readonly M[]
  readonly path: Path
  readonly action: (req: never) => Result
  readonly options?: RouteOptions | undefined
  /** @internal Set on a route made by `r.openApi`. */
  readonly openApi?: OpenApiOptions
  /** @internal Set on a route made by `r.files`. */
  readonly files?: FilesOptions & { problem(): string | undefined }
  /** @internal What made it, if it must not be open to all. */
  readonly needsSecurity?: string
  /** @internal Set on a route made by `r.socket`. */
  readonly socket?: SocketRoute
}

export interface StatusRoute {
  readonly kind: 'status'
  readonly status: number
  readonly action: StatusAction
}

type PluginChoice = readonly Plugin[] | ((inherited: readonly Plugin[]) => readonly Plugin[])

/** Routes that share a prefix, a security function and plugins. */
export interface Group<Prefix extends string = string, Entries = Route | StatusRoute | AnyGroup> {
  readonly kind: 'group'
  readonly prefix: Prefix
  readonly security: false | ((req: never) => unknown)
  readonly plugins: PluginChoice | undefined
  readonly entries: readonly Entries[]
}

interface AnyGroup extends Group<string, Entry> {}
export type Entry = Route | StatusRoute | AnyGroup

/** An entry with no more said of it. As a constraint, `Entry` would widen each nested prefix and method to `string`. */
type Declared = Pick<Entry, 'kind'>

type Trimmed<Path> = Path extends `${infer Rest}/` ? Rest : Path & string

/** Every route of a group as `{ method, path, reply }`, for deriving a typed client. */
export type RoutesOf<G, Base extends string = ''> =
  G extends Route<infer M, infer Path, infer Result>
    ? {
        method: M
        path: Trimmed<`${Base}${Path}`> extends '' ? '/' : Trimmed<`${Base}${Path}`>
        reply: Awaited<Result>
      }
    : G extends Group<infer Prefix, infer Entries>
      ? string extends Prefix
        ? never
        : RoutesOf<Entries, Trimmed<`${Base}${Prefix}`>>
      : never

type Answered = SecurityAnswer | PromiseLike<SecurityAnswer>

type Security<Path extends string, Parent> = false | ((req: Req<ParamsOf<Path>, Parent>) => Answered)

/** With `dev ? false : requireUser`, both possibilities count. */
type AuthBehind<Check, Parent> = Check extends (req: never) => infer Answer ? AuthOf<Awaited<Answer>, Parent> : Parent

interface GroupOptions<Prefix extends string, Check> {
  prefix?: Prefix
  /** Decides who gets in. `false` adds no check; the checks of enclosing groups always run. */
  security: Check
  /** A list replaces the inherited plugins; a function edits them. */
  plugins?: PluginChoice
}

type Action<Path extends string, Auth, Result> = (req: Req<ParamsOf<Path>, Auth>) => Result

type ValidatedAction<Path extends string, Auth, Options, Result> = (
  req: Req<
    Options extends { params: unknown }
      ? Overlaid<ParamsOf<Path>, Validated<Options, 'params', never, Record<keyof ParamsOf<Path>, unknown>>>
      : ParamsOf<Path>,
    Auth,
    Validated<Options, 'body', unknown, unknown>,
    ValidatedQuery<Options>
  >,
) => Result

/** What a JSON Schema declares may have been read as a number or a boolean. The rest stays text. */
type ValidatedQuery<Options> = Options extends { query: StandardSchema }
  ? Closed<Validated<Options, 'query', never, never>>
  : Options extends { query: { properties: infer Properties } }
    ? { [K in keyof Properties]: unknown } & FieldMap
    : FieldMap

/**
 * With `FieldMap` in it, the request still fits a function that takes any `Req`. That alone would let every key be read,
 * so the second member, which adds nothing to any value's type, allows only the schema's keys.
 */
type Closed<Query> = (Query & FieldMap) | { [K in keyof Query]-?: never }

type Overlaid<Under, Over> = Omit<Under, keyof Over> & Over

interface Verb<M extends string, Base extends string, Auth> {
  <Path extends string, Result>(
    path: Path,
    action: Action<`${Base}${NoInfer<Path>}`, Auth, Result>,
  ): Route<M, Path, Result>
  <Path extends string, Options extends RouteOptions, Result>(
    path: Path,
    options: Options,
    action: ValidatedAction<`${Base}${NoInfer<Path>}`, Auth, NoInfer<Options>, Result>,
  ): Route<M, Path, Result>
}

/** The `r` that a group's routes are written with. */
export interface RouteBuilder<Base extends string, Auth> {
  get: Verb<'GET', Base, Auth>
  post: Verb<'POST', Base, Auth>
  put: Verb<'PUT', Base, Auth>
  patch: Verb<'PATCH', Base, Auth>
  delete: Verb<'DELETE', Base, Auth>
  head: Verb<'HEAD', Base, Auth>
  options: Verb<'OPTIONS', Base, Auth>
  /** Every method that has no route of its own on this path. */
  any: Verb<typeof ANY_METHOD, Base, Auth>
  match<M extends Method | (string & {}), Path extends string, Result>(
    methods: readonly M[],
    path: Path,
    action: Action<`${Base}${NoInfer<Path>}`, Auth, Result>,
  ): Route<M, Path, Result>
  match<M extends Method | (string & {}), Path extends string, Options extends RouteOptions, Result>(
    methods: readonly M[],
    path: Path,
    options: Options,
    action: ValidatedAction<`${Base}${NoInfer<Path>}`, Auth, NoInfer<Options>, Result>,
  ): Route<M, Path, Result>
  /** Serves an interactive page at `path`, and at `path/openapi.json` the document for every route that has options. */
  openApi(path: string, options: OpenApiOptions): Route<'GET', string>
  /** Serves a folder when `path` ends in `/*`, and one file otherwise. */
  files<Path extends string>(path: Path, location: string | URL, options?: FilesOptions): Route<'GET', Path>
  /** Takes WebSocket connections, after the same plugins and security as any request. */
  socket<Path extends string, State = Record<string, unknown>>(
    path: Path,
    handler: SocketHandler<State, NoInfer<Req<ParamsOf<`${Base}${Path}`>, Auth>>>,
  ): Route<'GET', Path>
  socket<Path extends string, State = Record<string, unknown>, Messages extends StandardSchema | undefined = undefined>(
    path: Path,
    options: SocketOptions<Messages>,
    handler: SocketHandler<State, NoInfer<Req<ParamsOf<`${Base}${Path}`>, Auth>>, OutputOf<Messages, string | Buffer>>,
  ): Route<'GET', Path>
  /** Answers in place of the default page for this status, on every path under the group's prefix. */
  status(code: number, action: StatusAction): StatusRoute
  /** A group inside this one. Its security function runs after this group's, never in place of it. */
  group<
    E extends Declared,
    Prefix extends string = '',
    Check extends Security<`${Base}${Prefix}`, Auth> = (req: Req<ParamsOf<`${Base}${Prefix}`>, Auth>) => boolean,
  >(
    options: Partial<GroupOptions<Prefix, Check>>,
    routes: (r: RouteBuilder<`${Base}${Prefix}`, AuthBehind<Check, Auth>>) => readonly E[],
  ): Group<Prefix, E>
}

type Rest = [action: Route['action']] | [options: RouteOptions, action: Route['action']]

function route(methods: readonly string[], path: string, ...rest: Rest): Route {
  const [options, action] = rest.length === 2 ? [checkRouteOptions(path, rest[0]), rest[1]] : [undefined, rest[0]]
  return Object.freeze({ kind: 'route', methods, path, action, options })
}

function verb(method: string): (path: string, ...rest: Rest) => Route {
  return (path, ...rest) => route([method], path, ...rest)
}

function makeGroup<Prefix extends string, E>(
  options: { prefix?: Prefix; security?: Group['security']; plugins?: PluginChoice },
  routes: (r: never) => readonly E[],
): Group<Prefix, E> {
  checkOptions('group()', options, ['prefix', 'security', 'plugins'])
  const { prefix = '' as Prefix, plugins } = options
  // A key that is present but undefined is most likely a bad import, and must not pass for "no check".
  const security = 'security' in options ? options.security : false
  if (security !== false && typeof security !== 'function') throw missingSecurity(prefix, security)
  const entries = routes(builder as never) // One builder serves every group; only its type differs.
  if (!Array.isArray(entries)) {
    throw new KilonovaError(
      'KN_BAD_ROUTE',
      `The group "${prefix || '/'}" must return an array of routes: (r) => [r.get(…)].`,
    )
  }
  return Object.freeze({ kind: 'group', prefix, security, plugins, entries: Object.freeze([...entries]) })
}

function missingSecurity(prefix: string | undefined, given: unknown): KilonovaError {
  return new KilonovaError(
    'KN_BAD_ROUTE',
    `The group "${prefix || '/'}" must state its security: a function, or false for an open group. It has ${kindOf(given)}.`,
  )
}

const builder = {
  get: verb('GET'),
  post: verb('POST'),
  put: verb('PUT'),
  patch: verb('PATCH'),
  delete: verb('DELETE'),
  head: verb('HEAD'),
  options: verb('OPTIONS'),
  any: verb(ANY_METHOD),
  match: route,
  files: (path: string, location: string | URL, options: FilesOptions = {}): Route =>
    Object.freeze({
      ...route(['GET'], path, filesAction(path, location, options)),
      files: { ...options, problem: () => filesProblem(path, location, options) },
    }),
  socket(path: string, ...rest: [SocketRoute['handler']] | [SocketOptions, SocketRoute['handler']]): Route {
    const socket = rest.length === 1 ? socketRoute(path, {}, rest[0]) : socketRoute(path, ...rest)
    return Object.freeze({ ...route(['GET'], path, upgradeAction(socket)), socket })
  },
  openApi: (path: string, options: OpenApiOptions): Route =>
    Object.freeze({ ...route(['GET'], `${path.replace(/\/$/, '')}/*`, openApiAction(options)), openApi: options }),
  status: (status: number, action: StatusAction): StatusRoute => Object.freeze({ kind: 'status', status, action }),
  group: makeGroup,
} satisfies Record<keyof RouteBuilder<string, never>, unknown>

/** Declares routes that share a prefix, a security function and plugins. A group is a value: it can go inside another. */
export function group<
  E extends Declared,
  Prefix extends string = '',
  Check extends Security<Prefix, undefined> = Security<Prefix, undefined>,
>(
  options: GroupOptions<Prefix, Check>,
  routes: (r: RouteBuilder<Prefix, AuthBehind<Check, undefined>>) => readonly E[],
): Group<NoInfer<Prefix>, E> {
  if (options.security === undefined) throw missingSecurity(options.prefix, undefined)
  return makeGroup(options, routes)
}
