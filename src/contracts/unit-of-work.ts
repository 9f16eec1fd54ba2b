import { AsyncLocalStorage } from 'node:async_hooks'

/** Work that may yet be undone, as pub/sub sees a transaction without knowing the data layer. */
export interface UnitOfWork {
  /** The unit that was running when this one began, whichever repo it belongs to. */
  readonly outer: UnitOfWork | undefined
  /** Keeps `effect` for after the commit, or drops it if there will be none. `false` means: run it now. */
  defer(effect: () => unknown): boolean
}

/** Follows the async call chain and holds nothing between chains. It costs nothing until the first transaction. */
export const unitOfWork = new AsyncLocalStorage<UnitOfWork | undefined>()
