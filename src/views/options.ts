import { KilonovaError, messageOf } from '../base/error.ts'
import { checkOptions } from '../base/options.ts'
import { absolutePath } from '../base/project/path.ts'
import { checkTimeZone } from '../base/time/time-zone.ts'
import type { EngineSettings } from './engine.ts'

export interface ViewOptions {
  /** Where the `.liquid` files are. Default `views`. */
  folder?: string | URL
  /** The zone that instants are printed in. Default `UTC`, whatever the machine's. */
  timeZone?: string
  /** More filters. What they return is escaped, unless it is `html`. */
  filters?: Readonly<Record<string, (value: never, ...args: never[]) => unknown>>
}

/** Throws what a template threw, as one of ours. */
export function fail(name: string, cause: unknown): never {
  const original = cause instanceof Error && 'originalError' in cause ? cause.originalError : undefined
  if (original instanceof KilonovaError) throw original
  throw new KilonovaError('KN_VIEW', `The template "${name}" failed: ${messageOf(cause)}`, { cause })
}

export function resolveViewSettings(given: string | URL | ViewOptions, cache: boolean): EngineSettings {
  const options = typeof given === 'string' || given instanceof URL ? { folder: given } : given
  checkOptions<ViewOptions>('views', options, ['folder', 'timeZone', 'filters'])
  const { folder = 'views', timeZone = 'UTC', filters = {} }: ViewOptions = options
  return { folder: absolutePath(folder), timeZone: checkTimeZone(timeZone), filters, cache }
}
