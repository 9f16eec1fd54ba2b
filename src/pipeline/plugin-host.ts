import type { Res } from '../http/replies/reply.ts'
import type { Req } from '../http/request/req.ts'
import type { HookResult, Plugin, PluginContext } from '../router/plugin.ts'

export interface Hook<Run> {
  readonly name: string
  readonly run: Run
}

/** A list of plugins, flattened to the hooks that they have. */
export interface Chain {
  readonly pre: readonly Hook<(req: Req) => HookResult>[]
  readonly post: readonly Hook<(req: Req, res: Res) => HookResult>[]
}

/** Starts and stops one app's plugins, and keeps their state. A plugin in several groups starts once. */
export class PluginHost {
  readonly #context: PluginContext
  readonly #states = new Map<Plugin, unknown>()
  #chains = new WeakMap<readonly Plugin[], Chain>()

  constructor(context: PluginContext) {
    this.#context = context
  }

  async start(plugins: readonly Plugin[]): Promise<Chain> {
    const known = this.#chains.get(plugins)
    if (known) return known
    const pre: Chain['pre'][number][] = []
    const post: Chain['post'][number][] = []
    for (const plugin of plugins) {
      if (!this.#states.has(plugin)) this.#states.set(plugin, await plugin.init?.(this.#context))
      const state = this.#states.get(plugin)
      const { name, preRequest, postRequest } = plugin
      if (preRequest) pre.push({ name, run: (req) => preRequest.call(plugin, req, state) })
      if (postRequest) post.push({ name, run: (req, res) => postRequest.call(plugin, req, res, state) })
    }
    const chain = { pre, post }
    this.#chains.set(plugins, chain)
    return chain
  }

  /** In the reverse of the order they started. One that fails does not keep the others from stopping. */
  async stop(): Promise<void> {
    const started = [...this.#states].reverse()
    this.#states.clear()
    this.#chains = new WeakMap()
    for (const [plugin, state] of started) {
      try {
        await plugin.stop?.(state)
      } catch (err) {
        this.#context.log.error({ err }, `The plugin "${plugin.name}" failed to stop`)
      }
    }
  }
}
