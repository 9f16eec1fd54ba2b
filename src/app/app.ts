import { setMaxListeners } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Environment } from '../base/environment.ts'
import { KilonovaError } from '../base/error.ts'
import type { Logger } from '../base/logger.ts'
import { Keyring } from '../base/secrets/keyring.ts'
import { repoLink } from '../contracts/repo-link.ts'
import { refuseEmbeddedWithWorkers, refuseWithWorkers } from '../contracts/workers.ts'
import { Listener, type ListenOptions, type Server } from '../http/listening/listener.ts'
import type { RawResponse } from '../http/listening/raw-response.ts'
import { handleHtml, handleJson, handleRedirect, handleStatus, handleText } from '../http/replies/basic.ts'
import { handleSse, type SseReply } from '../http/replies/sse.ts'
import { handleStream } from '../http/replies/stream.ts'
import { IncomingRequest, type RawRequest, type RequestSettings } from '../http/request/incoming-request.ts'
import { overrideMethod } from '../http/request/method-override.ts'
import { trustProxies } from '../http/request/proxy.ts'
import type { Req } from '../http/request/req.ts'
import { Exchange, type Pipeline } from '../pipeline/exchange.ts'
import { HandlerRegistry, type Handlers } from '../pipeline/handlers.ts'
import { PluginHost } from '../pipeline/plugin-host.ts'
import { RouteTable } from '../pipeline/route-table.ts'
import { Hub } from '../pubsub/hub.ts'
import type { PubSub } from '../pubsub/types.ts'
import { Sockets } from '../realtime/sockets.ts'
import type { UpgradeReply } from '../realtime/upgrade.ts'
import { type FlatRoutes, flatten, rootScope, type Scope } from '../router/flatten.ts'
import { type Group, group } from '../router/group.ts'
import type { OpenApiReply } from '../router/open-api.ts'
import { MemorySessionStore } from '../session/memory-store.ts'
import { Sessions } from '../session/sessions.ts'
import { Contents } from '../static/contents.ts'
import { type FileReply, handleFile } from '../static/send-file.ts'
import { viewHandler } from '../views/handler.ts'
import { drain } from './drain.ts'
import { stopPretenuring } from './heap.ts'
import { type AppOptions, resolveLogger, resolveSettings, type Settings } from './options.ts'
import { Services } from './services.ts'
import { closeOnSignals } from './signals.ts'
import { type Observer, startObserving } from './telemetry.ts'

export interface App {
  readonly environment: Environment
  readonly log: Logger
  readonly handlers: Handlers
  readonly pubsub: PubSub
  /** Starts the plugins and services, and opens a port. Call it again for another port. */
  listen(options?: ListenOptions): Promise<Server>
  /** Adds routes, also to a running app. One with the method and path of an existing route replaces it. */
  addRoutes(groups: readonly Group[]): Promise<void>
  /** Lets requests finish, closes sockets, stops services and plugins in reverse, flushes telemetry, and closes the repo. */
  close(): Promise<void>
}

export class Application implements App {
  readonly environment: Environment
  readonly log: Logger
  readonly handlers: HandlerRegistry
  readonly pubsub: Hub
  readonly sockets: Sockets
  readonly options: AppOptions
  readonly settings: Settings
  readonly root: Scope
  readonly declared: FlatRoutes

  readonly #pipeline: Pipeline
  readonly #requests: RequestSettings
  readonly #plugins: PluginHost
  readonly #services: Services
  readonly #listeners: Listener[] = []
  readonly #stopping = new AbortController()
  /** Starting, adding routes and closing take turns, so that none sees another half done. */
  #turn: Promise<unknown> = Promise.resolve()
  #started = false
  #tlsPort: number | undefined
  #observer: Observer | undefined
  #ignoreSignals: (() => void) | undefined
  #closed: Promise<void> | undefined

  constructor(options: AppOptions) {
    this.options = options
    this.settings = resolveSettings(options)
    const { environment, errors, limits, trustProxy } = this.settings
    this.environment = environment
    this.log = resolveLogger(options, environment)
    this.root = rootScope(options.plugins ?? [])
    this.declared = flatten(
      typeof options.routes === 'function' ? options.routes(environment) : options.routes,
      this.root,
    )
    setMaxListeners(0, this.#stopping.signal)
    const backend = options.backend || undefined
    this.pubsub = new Hub(this.log, backend?.transport, environment !== 'production')
    this.sockets = new Sockets(this.pubsub, this.#stopping.signal)
    const contents = new Contents()
    this.handlers = new HandlerRegistry({
      socket: (reply: UpgradeReply, req: IncomingRequest) => this.sockets.handle(reply, req),
      openapi: async (reply: OpenApiReply, req: Req<{ '*': string }>) =>
        (await import('../openapi/handler.ts')).handleOpenApi(reply, req, this.declared.routes.values()),
      json: handleJson,
      text: handleText,
      html: handleHtml,
      status: handleStatus,
      redirect: handleRedirect,
      view: viewHandler(options.views ?? {}, environment !== 'development'),
      file: (reply: FileReply, req: IncomingRequest) => handleFile(reply, req, contents),
      stream: handleStream,
      sse: (reply: SseReply, req: IncomingRequest) => handleSse(reply, req, this.#stopping.signal),
    })
    this.#plugins = new PluginHost({
      environment,
      log: this.log,
      rateLimits: backend?.rateLimits,
      tlsPort: () => this.#tlsPort,
    })
    const { session } = this.settings
    const sessions = new Sessions(
      options.session?.store ?? backend?.sessions ?? new MemorySessionStore(session.maxInMemory),
      session,
      environment,
    )
    this.#requests = {
      environment,
      keyring: new Keyring(options.secret, environment),
      sessions,
      pubsub: this.pubsub,
      logger: this.log,
      resolveClient: trustProxies(trustProxy),
      maxQueryFields: limits.maxFields,
      stallMs: limits.requestTimeoutMs,
      stopping: false,
    }
    this.#pipeline = {
      routes: new RouteTable(this.log),
      handlers: this.handlers,
      sessions,
      errors,
      active: 0,
      draining: false,
    }
    this.#services = new Services(options.services ?? [], {
      environment,
      log: this.log,
      url: this.settings.url,
      views: options.views,
      serve: (prefix, action) =>
        void this.addRoutes([group({ prefix, security: false, plugins: [] }, (r) => [r.get('/*', action as never)])]),
    })
  }

  listen(options: ListenOptions = {}): Promise<Server> {
    return this.#inTurn(async () => {
      const { limits, shutdown } = this.settings
      try {
        if (!this.#started) await this.#start()
        const listener = new Listener(limits, this.log, (raw, response) => this.#serve(raw, response))
        const server = await listener.open(options, shutdown.signals)
        this.#listeners.push(listener)
        if (this.settings.environment === 'production') stopPretenuring()
        if (options.tls) this.#tlsPort ??= server.port
        if (shutdown.signals) this.#ignoreSignals ??= closeOnSignals(this)
        return server
      } catch (error) {
        if (this.#listeners.length === 0) await this.#stop()
        throw error
      }
    })
  }

  /** Starts all that `listen` does, and opens no port. */
  work(): Promise<void> {
    return this.#inTurn(async () => {
      await this.#start().catch((error) => this.#stop().then(() => Promise.reject(error)))
      if (this.settings.shutdown.signals) this.#ignoreSignals ??= closeOnSignals(this)
    })
  }

  async addRoutes(groups: readonly Group[]): Promise<void> {
    const added = flatten(groups, this.root)
    // Until the app has started they join the others, which also lets a plugin's init add routes.
    if (this.#started || this.#closed)
      await this.#inTurn(() => this.#pipeline.routes.add(added, this.root, this.#plugins))
    for (const [key, route] of added.routes) this.declared.routes.set(key, route)
    for (const [key, entry] of added.statuses) this.declared.statuses.set(key, entry)
  }

  close(): Promise<void> {
    this.#requests.stopping = true
    this.#closed ??= this.#inTurn(async () => {
      const { shutdown } = this.settings
      if (this.#started && shutdown.delayMs > 0) await sleep(shutdown.delayMs)
      this.#stopping.abort()
      if (!(await drain(this.#listeners, this.#pipeline, this.sockets, shutdown))) {
        this.log.warn(
          `Requests were still running after ${shutdown.deadlineMs} ms (shutdown.deadlineMs), and were cut off`,
        )
      }
      try {
        await this.#stop()
        await this.pubsub.close()
        if (this.options.backend) await this.options.backend.close()
      } finally {
        await this.options.repo?.close()
      }
    }).finally(() => this.#ignoreSignals?.())
    return this.#closed
  }

  #serve(raw: RawRequest, response: RawResponse): void {
    const req = new IncomingRequest(raw, response, this.#requests)
    const overriding = this.options.methodOverride ? overrideMethod(req) : undefined
    if (overriding) void overriding.then(() => this.#exchange(req, response))
    else this.#exchange(req, response)
  }

  #exchange(req: IncomingRequest, response: RawResponse): void {
    const exchange = new Exchange(this.#pipeline, req, response)
    if (this.#observer) this.#observer.observe(req, exchange)
    else exchange.run()
  }

  async #start(): Promise<void> {
    const { backend, telemetry } = this.options
    const repo = this.options.repo?.[repoLink]
    if (repo?.embedded) refuseEmbeddedWithWorkers()
    if (this.environment === 'production') repo?.checkForProduction()
    if (backend === undefined) {
      refuseWithWorkers(
        'each would have its own sessions, rate limits and pub/sub',
        'Give createApp() a backend from kilonova/postgres or kilonova/redis',
      )
    }
    this.#observer = await telemetry?.[startObserving]({
      name: this.settings.name,
      log: this.log,
      repo,
      openSockets: () => this.sockets.size,
    })
    if (backend) await backend.start(this.log)
    await this.#pipeline.routes.add(this.declared, this.root, this.#plugins)
    this.#pipeline.sessions.start(this.log)
    await this.#services.start(this.#observer?.jobs)
    this.#started = true
  }

  /** Undoes `#start`, or as much of it as happened. The back end and the repo stay, for another try at listening. */
  async #stop(): Promise<void> {
    this.#started = false
    await this.#services.stop()
    await this.#plugins.stop()
    this.#pipeline.sessions.stop()
    await this.#observer?.stop()
    this.#observer = undefined
  }

  #inTurn<T>(work: () => Promise<T>): Promise<T> {
    if (this.#closed)
      return Promise.reject(new KilonovaError('KN_CLOSED', 'This app is closed. Make a new one with createApp().'))
    const result = this.#turn.then(work)
    this.#turn = result.catch(() => {})
    return result
  }
}

/** Builds an app and checks its routes and options. Nothing starts until `listen`. */
export function createApp(options: AppOptions): App {
  return new Application(options)
}
