/** Every code that a {@link KilonovaError} can carry. docs/errors.md explains each. */
export type ErrorCode =
  | 'KN_ABORTED'
  | 'KN_BAD_OPTION'
  | 'KN_BAD_QUERY'
  | 'KN_BAD_REPLY'
  | 'KN_BAD_REQUEST'
  | 'KN_BAD_ROUTE'
  | 'KN_BAD_SCHEMA'
  | 'KN_BAD_VALUE'
  | 'KN_CLOSED'
  | 'KN_CONFIG'
  | 'KN_DATABASE'
  | 'KN_DATA_DIR'
  | 'KN_DUPLICATE_ROUTE'
  | 'KN_ENCRYPTION'
  | 'KN_FETCH'
  | 'KN_LISTEN'
  | 'KN_MIGRATION'
  | 'KN_MISSING_PEER'
  | 'KN_MULTIPLE_ROWS'
  | 'KN_OUTBOUND'
  | 'KN_PLUGIN_ORDER'
  | 'KN_READ_ONLY'
  | 'KN_RUN'
  | 'KN_SECURITY_ANSWER'
  | 'KN_TIMEOUT'
  | 'KN_TOO_LARGE'
  | 'KN_TRANSACTION'
  | 'KN_UNAVAILABLE'
  | 'KN_UNSAFE_URL'
  | 'KN_VIEW'

/** A programmer's mistake or a broken connection. `code` is stable; the message names the remedy. */
export class KilonovaError extends Error {
  readonly code: ErrorCode

  constructor(code: ErrorCode, message: string, options?: ErrorOptions) {
    super(`${code}: ${message}`, options)
    this.code = code
  }

  override get name(): string {
    return 'KilonovaError'
  }
}

/** The `code` of a Node.js, driver or Kilonova error, if it has one. */
export function codeOf(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message || (codeOf(error) ?? error.name) : String(error)
}

/** Says what sort of value this is without showing it: values may be personal data or secrets. */
export function kindOf(value: unknown): string {
  if (value === null || value === undefined) return String(value)
  if (Array.isArray(value)) return 'an array'
  return typeof value === 'object' ? 'an object' : `a ${typeof value}`
}
