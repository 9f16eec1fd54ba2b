import { KilonovaError } from '../base/error.ts'
import { wholeNumber } from '../base/options.ts'
import { reveal, Secret } from '../base/secrets/secret.ts'
import { declareDestination } from '../contracts/destinations.ts'

export interface BackendOptions {
  url: string | Secret
  /** Keeps apart apps that share one server. Default `app`. */
  namespace?: string | undefined
  /** How long a call may take before it fails. Default 2 s. */
  timeoutMs?: number | undefined
}

export interface BackendSettings {
  readonly url: Secret
  readonly namespace: string
  readonly timeoutMs: number
}

export function resolveBackendSettings(
  owner: string,
  { url, namespace = 'app', timeoutMs = 2000 }: BackendOptions,
): BackendSettings {
  if (!url || !/^[\w-]{1,64}$/.test(namespace)) {
    throw new KilonovaError(
      'KN_BAD_OPTION',
      `${owner} needs a url, and a namespace of at most 64 letters, digits, "_" and "-".`,
    )
  }
  declareDestination(reveal(url))
  return { url: new Secret(reveal(url)), namespace, timeoutMs: wholeNumber('timeoutMs', timeoutMs) }
}
