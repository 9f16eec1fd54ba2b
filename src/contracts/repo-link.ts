import type { ServerAddress } from './destinations.ts'

/** The property by which the web layer reaches a repo's inner workings, without either importing the other. */
export const repoLink: unique symbol = Symbol('repoLink')

export type QueryObserver = <T>(sql: string, run: () => Promise<T>) => Promise<T>

export interface RepoLink {
  readonly embedded: boolean
  /** On a server, the name in its URL. */
  readonly database: string | undefined
  /** Where its URL leads, unless that lists several hosts. */
  readonly server: ServerAddress | undefined
  /** Throws if this is the embedded database and nobody chose it for production. */
  checkForProduction(): void
  /** Wraps every statement from now on. The wrapper sees no parameter. */
  observe(wrap: QueryObserver): void
}
