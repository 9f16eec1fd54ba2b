import { KilonovaError } from '../base/error.ts'
import { joinApp, type Service, type ServiceContext } from '../contracts/service.ts'

/** Starts one app's services in order, and stops them in reverse. */
export class Services {
  readonly #all: readonly Service[]
  readonly #context: ServiceContext
  readonly #started: Service[] = []

  constructor(given: readonly Service[], context: ServiceContext) {
    const isService = (each: Service) => typeof each?.start === 'function' && typeof each.stop === 'function'
    if (!Array.isArray(given) || !given.every(isService))
      throw new KilonovaError('KN_BAD_OPTION', 'services is a list of objects that have start() and stop().')
    this.#all = [...new Set(given)]
    this.#context = context
    for (const service of this.#all) service[joinApp]?.(context)
  }

  async start(jobObserver: ServiceContext['jobObserver']): Promise<void> {
    for (const service of this.#all) {
      await service.start({ ...this.#context, jobObserver })
      this.#started.unshift(service)
    }
  }

  /** One that fails does not keep the others from stopping. */
  async stop(): Promise<void> {
    for (const service of this.#started.splice(0)) {
      try {
        await service.stop()
      } catch (err) {
        this.#context.log.error({ err }, 'A service failed to stop')
      }
    }
  }
}
