import { unescape as unescapeUrl } from 'node:querystring'
import { inspect } from 'node:util'

export const REDACTED = '[redacted]'

/** Holds a value that prints as `[redacted]` everywhere, until {@link Secret.reveal} is called. */
export class Secret<T = string> {
  readonly #value: T

  constructor(value: T) {
    this.#value = value
  }

  /** The value itself. Call this at the last moment, where the value is used. */
  reveal(): T {
    return this.#value
  }

  toString(): string {
    return REDACTED
  }

  toJSON(): string {
    return REDACTED
  }

  [inspect.custom](): string {
    return REDACTED
  }
}

export function reveal(value: string | Secret): string {
  return value instanceof Secret ? value.reveal() : value
}

/** Takes a connection URL and its password out of a driver's message. */
export function scrubUrl(message: string, url: Secret): string {
  const password = /^[^:]+:\/\/[^:/]*:(.+)@/.exec(url.reveal())?.[1] ?? ''
  const secrets = [url.reveal(), password, unescapeUrl(password)].filter(Boolean)
  return secrets.reduce((text, secret) => text.replaceAll(secret, REDACTED), message)
}
