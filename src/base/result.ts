import { isPlainObject } from './json.ts'

/** An outcome that users can cause. Test `ok`: the object itself is always truthy. */
export type Result<Value, Failure = unknown> =
  { readonly ok: true; readonly value: Value } | { readonly ok: false; readonly error: Failure }

/** The value of a result, and anything else as it is. */
export type Succeeded<T> = T extends { ok: true; value: infer Value }
  ? Value
  : T extends { ok: false; error: unknown }
    ? never
    : T

/** The error of a result. */
export type Failed<T> = T extends { ok: false; error: infer Failure } ? Failure : never

/** A result as it is, and anything else as a success. */
export function toResult(value: unknown): Result<unknown> {
  const isResult = isPlainObject(value) && typeof value.ok === 'boolean' && (value.ok ? 'value' : 'error') in value
  return isResult ? (value as Result<unknown>) : { ok: true, value }
}

/** For a transaction of our own, whose failure is nothing that a user caused. */
export function valueOrThrow<T>(result: Result<T>): T {
  if (result.ok) return result.value
  throw result.error
}
