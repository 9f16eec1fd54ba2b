import type { Application } from '../app/app.ts'
import { toJson } from '../base/json.ts'
import { gatewayOf } from '../data/repo/repo.ts'
import { openApiDocument } from '../openapi/document.ts'
import type { FlatRoute, Scope } from '../router/flatten.ts'
import { type Command, printJson, table } from './command.ts'
import { APP_OPTION, ENV_OPTION, inspectApp, JSON_OPTION, repoOf } from './project.ts'

const options = { ...ENV_OPTION, ...JSON_OPTION, ...APP_OPTION }

function actionName({ origin, source, action }: FlatRoute): string {
  if (origin.controller) return `${origin.controller}.${origin.action}`
  return source.files
    ? '(files)'
    : source.socket
      ? '(socket)'
      : source.openApi
        ? '(openapi)'
        : action.name || '(inline)'
}

const securityOf = ({ security }: Scope) =>
  security.map(({ name }) => (name && name !== 'security' ? name : '(inline)'))

/** The groups that have routes, each with them. */
export function groupsOf(app: Application): Map<Scope, FlatRoute[]> {
  const groups = new Map<Scope, FlatRoute[]>()
  for (const route of app.declared.routes.values()) groups.set(route.scope, [...(groups.get(route.scope) ?? []), route])
  return groups
}

export const routes: Command = {
  name: 'routes',
  about: 'List every route with its action and security',
  options,
  async run(input) {
    const { app } = await inspectApp(input)
    const all = [...app.declared.routes.values()].map((route) => ({
      method: route.method,
      path: route.path,
      action: actionName(route),
      security: securityOf(route.scope),
    }))
    if (input.flag('json')) return printJson(all)
    console.log(
      table([
        ['METHOD', 'PATH', 'ACTION', 'SECURITY'],
        ...all.map(({ method, path, action, security }) => [method, path, action, security.join(' > ') || 'open']),
      ]),
    )
  },
}

export const plugins: Command = {
  name: 'plugins',
  about: "Show each group's effective chain of plugins",
  options,
  async run(input) {
    const { app } = await inspectApp(input)
    const chains = [[app.root, []] as const, ...groupsOf(app)].map(([scope, members]) => ({
      group: scope === app.root ? '(no route)' : scope.prefix,
      security: securityOf(scope),
      routes: members.map(({ method, path }) => `${method} ${path}`),
      plugins: scope.plugins.map(({ name, info }) => ({ name, info: info ?? {} })),
    }))
    if (input.flag('json')) return printJson(chains)
    const rows = chains.map(({ group, routes, plugins }) => [
      group,
      routes.length > 1 ? `${routes[0]} and ${routes.length - 1} more` : (routes[0] ?? ''),
      plugins.map(({ name }) => name).join(' > ') || 'none',
    ])
    console.log(table([['GROUP', 'ROUTES', 'PLUGINS'], ...rows]))
  },
}

const TELLING = /pass|secret|token|key|credential|signature/i

/** Also for what the app did not wrap in a Secret: a password in a URL, or a value with a telling name. */
function hideSecrets(name: string, value: unknown): unknown {
  if (TELLING.test(name) && (typeof value === 'string' || (typeof value === 'object' && value !== null)))
    return '[redacted]'
  if (typeof value !== 'string') return value
  return value
    .replace(/(?<=:\/\/).*(?=@)/, (login) => `${/^[^:/@]*:/.exec(login)?.[0] ?? ''}[redacted]`)
    .replace(/(?<=[?&])([^=&]*)=[^&]*/g, (pair, key) => (TELLING.test(key) ? `${key}=[redacted]` : pair))
}

function flatten(value: unknown, path: string): string[][] {
  if (typeof value !== 'object' || value === null || Array.isArray(value))
    return [[path, typeof value === 'string' ? value : JSON.stringify(value)]]
  return Object.entries(value).flatMap(([name, inner]) => flatten(inner, path ? `${path}.${name}` : name))
}

export const config: Command = {
  name: 'config',
  about: 'Show the effective settings, with secrets hidden',
  details: "If the app's module exports `config`, that is shown too.",
  options,
  async run(input) {
    const { app, exports } = await inspectApp(input)
    const { backend, telemetry, repo } = app.options
    const database = repo && { ...gatewayOf(repoOf(app)).settings, log: undefined }
    const all = {
      ...app.settings,
      backend: backend ? backend.name : 'memory',
      telemetry: telemetry !== undefined,
      database,
      config: exports.config,
    }
    const shown = JSON.parse(toJson(all), hideSecrets)
    if (input.flag('json')) printJson(shown)
    else console.log(table(flatten(shown, '')))
  },
}

export const openapi: Command = {
  name: 'openapi',
  about: 'Print the OpenAPI 3.1 document for the routes that have options',
  options,
  async run(input) {
    const { app } = await inspectApp(input)
    const all = [...app.declared.routes.values()]
    printJson(
      await openApiDocument(
        all,
        all.find(({ source }) => source.openApi)?.source.openApi ?? { title: app.settings.name, version: '0.0.0' },
      ),
    )
  },
}
