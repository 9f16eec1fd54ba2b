import { KilonovaError } from '../base/error.ts'
import { isGenuine, type Reply, type ReplyHandler } from '../http/replies/reply.ts'

/** Maps a reply's `type` to the function that turns it into a response. Built-in types are entries like any other. */
export interface Handlers {
  /** Adds a type, or replaces its handler. */
  register<R extends Reply>(type: R['type'], handler: ReplyHandler<R>): void
  /** Returns whether the type was registered. */
  unregister(type: string): boolean
  get(type: string): ReplyHandler | undefined
}

export class HandlerRegistry implements Handlers {
  readonly #handlers = new Map<string, ReplyHandler>()
  readonly #builtIn: ReadonlySet<string>
  readonly #registered = new WeakSet<object>()

  constructor(builtIn: Readonly<Record<string, (...args: never[]) => unknown>>) {
    this.#builtIn = new Set(Object.keys(builtIn))
    for (const [type, handler] of Object.entries(builtIn)) this.#handlers.set(type, handler as ReplyHandler)
  }

  register<R extends Reply>(type: R['type'], handler: ReplyHandler<R>): void {
    if (typeof type !== 'string' || typeof handler !== 'function') {
      throw new KilonovaError('KN_BAD_OPTION', 'handlers.register() takes the name of a type and a function.')
    }
    this.#handlers.set(type, handler as ReplyHandler) // It is only ever called with replies of its own type.
    this.#registered.add(handler)
  }

  unregister(type: string): boolean {
    return this.#handlers.delete(type)
  }

  get(type: string): ReplyHandler | undefined {
    return this.#handlers.get(type)
  }

  isUsers(handler: ReplyHandler): boolean {
    return this.#registered.has(handler)
  }

  /** The handler for whatever an action returned. A look-alike of a built-in reply has none. */
  for(value: unknown): ReplyHandler | undefined {
    if (isGenuine(value)) return this.#handlers.get(value.type)
    const type = typeNamedBy(value)
    return type === undefined || this.#builtIn.has(type) ? undefined : this.#handlers.get(type)
  }
}

export function typeNamedBy(value: unknown): string | undefined {
  return typeof value === 'object' && value !== null && 'type' in value && typeof value.type === 'string'
    ? value.type
    : undefined
}
