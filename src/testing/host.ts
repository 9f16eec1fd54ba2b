import { randomUUID } from 'node:crypto'
import { Application } from '../app/app.ts'
import { KilonovaError } from '../base/error.ts'
import { type App, group, json, type Req } from '../index.ts'
import { csrfToken, parseBody } from '../plugins/index.ts'

export interface Host {
  readonly url: string
  /** A path that only this process knows, at which a client can get a CSRF token and reach its session. */
  readonly backDoor: string
  readonly usesCsrf: boolean
}

const hosts = new WeakMap<App, Promise<Host>>()

async function openSession(req: Req) {
  const session = await req.session()
  const { set = {}, get } = Object(req.body)
  for (const [key, value] of Object.entries(set)) session.set(key, value)
  return json({ value: get && session.get(get), token: req.query.token && (await csrfToken(req)) })
}

async function start(app: App): Promise<Host> {
  if (!(app instanceof Application))
    throw new KilonovaError('KN_BAD_OPTION', 'testClient() takes an app made by createApp().')
  const backDoor = `/${randomUUID()}`
  await app.addRoutes([group({ security: false, plugins: [parseBody()] }, (r) => [r.post(backDoor, openSession)])])
  const { url } = await app.listen({ port: 0, host: '127.0.0.1' })
  return {
    url,
    backDoor,
    get usesCsrf() {
      return [...app.declared.routes.values()].some(({ scope }) => scope.plugins.some(({ name }) => name === 'csrf'))
    },
  }
}

/** Starts an app on a free loopback port, once for all its clients. */
export function hostFor(app: App): Promise<Host> {
  const host = hosts.get(app) ?? start(app)
  hosts.set(app, host)
  return host
}
