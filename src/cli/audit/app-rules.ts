import { existsSync, readFileSync } from 'node:fs'
import { url as inspectorUrl } from 'node:inspector'
import type { Application } from '../../app/app.ts'
import { probes } from '../../app/health.ts'
import { readJsonFile } from '../../base/project/manifest.ts'
import { pathPrefixes } from '../../plugins/path-prefixes.ts'
import type { FlatRoute, Scope } from '../../router/flatten.ts'
import { groupsOf } from '../inspect.ts'
import type { Finding } from './finding.ts'

type Findings = Generator<Finding>

const MIB = 1024 ** 2
const DAY_MS = 86_400_000
const PROTECTIONS = ['forceSsl', 'secureHeaders', 'rateLimit', 'csrf']
const LOGIN_LIKE = /\/(log[-_]?in|sign[-_]?(in|up)|[\w-]*password[\w-]*|otp|2fa|mfa|authenticate)(\/|$)/i
/** Behind a security function, these words mean something else: a token for someone logged in, or a place at an event. */
const LOGIN_IF_OPEN = /\/(token|auth|sessions?|register|forgot|reset)$/i
const isLoginLike = ({ method, path, scope }: FlatRoute) =>
  method !== 'DELETE' && (LOGIN_LIKE.test(path) || (LOGIN_IF_OPEN.test(path) && scope.security.length === 0))

export const USES_COOKIES = /\.session\s*\(|\.(signedC|c)ookies\b/

const changesState = ({ method }: FlatRoute) => !['GET', 'HEAD', 'OPTIONS'].includes(method)
const nameOf = ({ method, path }: FlatRoute) => `${method} ${path}`
const segmentsOf = ({ pattern }: FlatRoute) =>
  pattern.map((segment) => (segment.kind === 'static' ? segment.text : '\0'))

/** The `info` of each plugin of that name in a chain. `Info` is what the built-in plugin puts there. */
function infos<Info>({ plugins }: Scope, name: string): Partial<Info>[] {
  return plugins.filter((plugin) => plugin.name === name).map(({ info = {} }) => info as Partial<Info>)
}

/** The rate limits in a chain that count this route's requests of one method. */
function limitsOn(route: FlatRoute, method: string, scope: Scope) {
  const lower = (texts: string[]) => texts.map((text) => text.toLowerCase())
  return infos<{ max: number; windowMs: number; paths: string[]; methods: string[] }>(scope, 'rateLimit').filter(
    ({ paths, methods }) =>
      (!paths || pathPrefixes('paths', lower(paths))(lower(segmentsOf(route)))) &&
      (!methods || methods.includes(method)),
  )
}

/** A limit further out would count some of this route's requests, and none in its own chain does. */
function escapesLimit(route: FlatRoute): boolean {
  const isCounted = (method: string, scope: Scope | undefined): boolean =>
    scope !== undefined && (limitsOn(route, method, scope).length > 0 || isCounted(method, scope.parent))
  return (route.method === '*' ? ['GET', 'POST', 'PUT', 'PATCH', 'DELETE'] : [route.method]).some(
    (method) => limitsOn(route, method, route.scope).length === 0 && isCounted(method, route.scope.parent),
  )
}

function* settings({ settings: { environment, errors, session } }: Application): Findings {
  if (environment !== 'production')
    yield {
      rule: 'development-mode',
      place: 'createApp',
      problem: `The app runs as ${environment} even with NODE_ENV=production.`,
      remedy: 'Remove the environment option.',
    }
  if (errors.stackTraces)
    yield {
      rule: 'stack-traces',
      place: 'createApp',
      problem: 'Clients see stack traces and source.',
      remedy: 'Remove errors.stackTraces.',
    }
  const { secure, sameSite, domain } = session.cookie
  const weaknesses = [
    secure === false && 'is sent over plain HTTP',
    sameSite === 'none' && "is sent with other sites' requests",
    domain && 'is shared with every subdomain',
  ].filter(Boolean)
  if (weaknesses.length > 0)
    yield {
      rule: 'weak-cookie',
      place: 'session.cookie',
      problem: `The session cookie ${weaknesses.join(', and ')}.`,
      remedy: 'Use the defaults of session.cookie.',
    }
  if (session.lifetimeMs > 90 * DAY_MS || session.idleMs > 30 * DAY_MS) {
    yield {
      rule: 'session-timeout',
      place: 'session',
      problem: 'Sessions all but never end.',
      remedy: 'Keep lifetimeMs within 90 days, and idleMs within 30.',
    }
  }
}

function* inspector(): Findings {
  const files = ['Dockerfile', 'Procfile', '.env.production']
    .filter((path) => existsSync(path))
    .map((path) => [path, readFileSync(path, 'utf8')])
  const start = readJsonFile<{ scripts?: { start?: string } }>('package.json')?.scripts?.start
  for (const [place = '', text] of [
    ['NODE_OPTIONS', process.env.NODE_OPTIONS],
    ['scripts.start', start],
    ...files,
    ['the running app', inspectorUrl() && '--inspect'],
  ]) {
    if (/--inspect(-brk|-wait)?(?![\w-])/.test(text ?? ''))
      yield {
        rule: 'inspector',
        place,
        problem: "Whoever reaches the inspector's port can run any code.",
        remedy: 'Remove --inspect.',
      }
  }
}

function* chain(scope: Scope, place: string, routes: readonly FlatRoute[]): Findings {
  const has = (name: string, holder = scope) => holder.plugins.some((plugin) => plugin.name === name)
  const inherited = (name: string, holder: Scope | undefined): boolean =>
    holder !== undefined && (has(name, holder) || inherited(name, holder.parent))
  const dropped = PROTECTIONS.filter(
    (name) => inherited(name, scope.parent) && !has(name) && (name !== 'csrf' || routes.some(changesState)),
  )
  if (dropped.length > 0) {
    yield {
      rule: 'dropped-protection',
      place,
      problem: `Its plugins leave out the inherited ${dropped.join(', ')}.`,
      remedy: 'A list replaces the inherited plugins. Write plugins: (inherited) => [...inherited, another].',
    }
  }
  const unlimited = dropped.length > 0 ? [] : routes.filter(escapesLimit)
  if (unlimited.length > 0) {
    yield {
      rule: 'dropped-protection',
      place,
      problem: `Its rateLimit is narrower than the inherited one, and leaves out ${unlimited.map(nameOf).join(', ')}.`,
      remedy: 'Keep the inherited limit beside it, or widen its paths and methods.',
    }
  }

  const isEverywhere = ({ exclude = [] }: { exclude?: string[] }) => !pathPrefixes('exclude', exclude)([])
  if (!dropped.includes('forceSsl') && !infos<{ exclude: string[] }>(scope, 'forceSsl').some(isEverywhere)) {
    yield {
      rule: 'no-https',
      place,
      problem: 'Plain HTTP is not redirected to HTTPS.',
      remedy: 'Add forceSsl(), or use recommended().',
    }
  }
  const header = (name: string) =>
    infos<Record<string, string>>(scope, 'secureHeaders').find((info) => info[name])?.[name] ?? ''
  if (!dropped.includes('secureHeaders')) {
    if (!/max-age=[1-9]/.test(header('strict-transport-security')))
      yield {
        rule: 'no-hsts',
        place,
        problem: 'There is no Strict-Transport-Security.',
        remedy: 'Use secureHeaders({ hsts: true }).',
      }
    const policy = header('content-security-policy')
    const scripts = (/(?:^|;)\s*script-src ([^;]*)/.exec(policy) ?? /(?:^|;)\s*default-src ([^;]*)/.exec(policy))?.[1]
    if (
      scripts === undefined ||
      /(^| )(\*|https?:|data:)( |$)/.test(scripts) ||
      (scripts.includes("'unsafe-inline'") && !/nonce|'sha/.test(scripts))
    ) {
      yield {
        rule: 'no-csp',
        place,
        problem: 'No Content-Security-Policy restricts scripts.',
        remedy: `Use secureHeaders({ csp: "default-src 'self'" }), without *, a bare scheme or 'unsafe-inline'.`,
      }
    }
  }
  if (infos<{ origins: unknown }>(scope, 'cors').some(({ origins }) => origins === '*')) {
    yield {
      rule: 'wildcard-cors',
      place,
      problem: "Any site's scripts can read these answers.",
      remedy: 'List the origins in cors().',
    }
  }
  for (const { maxBytes = 0, uploads } of infos<{
    maxBytes: number
    uploads: false | { maxBytes: number; maxFiles: number }
  }>(scope, 'parseBody')) {
    if (maxBytes > 100 * MIB || (uploads && (uploads.maxBytes > 1024 * MIB || uploads.maxFiles > 1000))) {
      yield {
        rule: 'upload-limits',
        place,
        problem: 'Its limits on bodies or uploads are too high to protect anything.',
        remedy: 'Keep bodies within 100 MiB, and uploads within 1 GiB and 1,000 files.',
      }
    }
  }
}

function isThrottled(route: FlatRoute): boolean {
  return limitsOn(route, route.method.replace('*', 'POST'), route.scope).some(
    ({ max = 0, windowMs = 1 }) => max / windowMs <= 20 / 60_000,
  )
}

function* route(flat: FlatRoute, appUsesCookies: boolean): Findings {
  const { scope, source, origin, action } = flat
  const place = nameOf(flat)
  const { files, socket } = source
  if (files?.listing)
    yield { rule: 'directory-listing', place, problem: 'Folders are listed.', remedy: 'Remove listing: true.' }
  if (socket && (socket.maxMessageBytes > 16 * MIB || socket.maxQueuedBytes > 256 * MIB)) {
    yield {
      rule: 'socket-limits',
      place,
      problem: 'One client can hold a great deal of memory.',
      remedy: 'Keep maxMessageBytes within 16 MiB, and maxQueuedBytes within 256.',
    }
  }
  if (socket?.origins === '*')
    yield {
      rule: 'socket-origins',
      place,
      problem: "Any site's pages can connect, with the visitor's cookies.",
      remedy: 'List the origins.',
    }
  if (!changesState(flat)) return

  const guards = infos<{ exclude: string[] }>(scope, 'csrf')
  const isGuarded = guards.some(({ exclude = [] }) => !pathPrefixes('exclude', exclude)(segmentsOf(flat)))
  // Excluding a path is a statement that it uses no cookies, which only its own code can belie.
  const trustsCookies =
    guards.length === 0
      ? appUsesCookies
      : [...scope.security, origin.source ?? action].some((code) => USES_COOKIES.test(String(code)))
  if (!isGuarded && trustsCookies)
    yield {
      rule: 'no-csrf',
      place,
      problem: 'It changes state, may trust cookies, and needs no CSRF token.',
      remedy: 'Put csrf() in its chain, and do not exclude it.',
    }

  if (isLoginLike(flat)) {
    if (!isThrottled(flat))
      yield {
        rule: 'login-rate-limit',
        place,
        problem: 'It looks like a login, and allows over 20 tries a minute.',
        remedy: `Add rateLimit({ max: 5, windowMs: 300_000, paths: ['${flat.path}'], methods: ['POST'] }).`,
      }
  } else if (scope.security.length === 0) {
    yield {
      rule: 'open-write',
      place,
      problem: 'Anyone can change state here.',
      remedy: 'Move it into a group with a security function.',
    }
  }
}

/** What is wrong with the app as it would really run. */
export function auditApp(app: Application, usesCookies: boolean): Finding[] {
  const atRoot = [...chain(app.root, "the app's plugins", [])]
  const found = [...settings(app), ...inspector(), ...atRoot]
  for (const [scope, routes] of groupsOf(app)) {
    // A group of nothing but liveness and readiness is meant to do without the usual chain.
    if (routes.every(({ action }) => probes.has(action))) continue
    const place = `group ${scope.prefix} (${routes.map(nameOf)[0]})`
    found.push(...[...chain(scope, place, routes)].filter(({ rule }) => !atRoot.some((above) => above.rule === rule)))
    for (const flat of routes) found.push(...route(flat, usesCookies))
  }
  return found
}
