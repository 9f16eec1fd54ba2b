import { createHmac, hkdfSync, timingSafeEqual } from 'node:crypto'
import type { Environment } from '../environment.ts'
import { KilonovaError } from '../error.ts'
import { reveal, Secret } from './secret.ts'

/** One secret, or the newest followed by older ones. An unset one among the older is passed over. */
export type AppSecret = string | Secret | readonly (string | Secret | undefined)[]

export const MIN_SECRET_LENGTH = 32
export const MAKE_A_SECRET = `Make one with: node -p "crypto.randomBytes(32).toString('base64url')"`

/** `noun` is what the option calls them. */
export function secretsIn(given: AppSecret | undefined, noun: string, minLength: number): string[] {
  const listed = [given].flat()
  const secrets = listed.filter((secret) => secret !== undefined)
  if (secrets.length > 0 && listed[0] === undefined)
    throw new KilonovaError(
      'KN_BAD_OPTION',
      `The first ${noun}, which is the newest, is not set, though an older one is.`,
    )
  return secrets.map((secret) => {
    const text: unknown = typeof secret === 'string' || secret instanceof Secret ? reveal(secret) : undefined
    if (typeof text === 'string' && text.length >= minLength) return text
    throw new KilonovaError(
      'KN_BAD_OPTION',
      `A ${noun} is text of at least ${MIN_SECRET_LENGTH} characters. ${MAKE_A_SECRET}`,
    )
  })
}

/** The app's secrets. Each purpose gets keys of its own, so that what is signed for one is worthless for another. */
export class Keyring {
  readonly #secrets: readonly string[]
  readonly #keys = new Map<string, Buffer[]>()

  constructor(given: AppSecret | undefined, environment: Environment) {
    this.#secrets = secretsIn(given, 'secret', environment === 'production' ? MIN_SECRET_LENGTH : 1)
  }

  /** By the newest secret. */
  sign(purpose: string, text: string): string {
    return signature(this.#keysFor(purpose)[0], text)
  }

  /** By any of the secrets. */
  verifies(purpose: string, text: string, claimed: string): boolean {
    const given = Buffer.from(claimed)
    return this.#keysFor(purpose).some((key) => {
      const expected = Buffer.from(signature(key, text))
      return expected.length === given.length && timingSafeEqual(expected, given)
    })
  }

  /** Throws if the app has no secret. */
  require(purpose: string): void {
    this.#keysFor(purpose)
  }

  #keysFor(purpose: string): [Buffer, ...Buffer[]] {
    const [newest, ...older] =
      this.#keys.get(purpose) ??
      this.#secrets.map((secret) => Buffer.from(hkdfSync('sha256', secret, '', `kilonova ${purpose}`, 32)))
    if (!newest) throw new KilonovaError('KN_BAD_OPTION', `A ${purpose} needs createApp({ secret }). ${MAKE_A_SECRET}`)
    this.#keys.set(purpose, [newest, ...older])
    return [newest, ...older]
  }
}

const signature = (key: Buffer, text: string) => createHmac('sha256', key).update(text).digest('base64url')
