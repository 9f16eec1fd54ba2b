import { andThen, type MaybePromise } from './async/thenable.ts'
import type { Result } from './result.ts'

interface Issue {
  readonly message: string
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined
}

/** What Kilonova uses of the Standard Schema interface (standardschema.dev), which Zod, Valibot and ArkType implement. */
export interface StandardSchema<Output = unknown> {
  readonly '~standard': {
    readonly validate: (
      value: unknown,
    ) => MaybePromise<{ readonly value: Output; readonly issues?: undefined } | { readonly issues: readonly Issue[] }>
    readonly types?: { readonly input: unknown; readonly output: Output } | undefined
  }
}

export type OutputOf<Schema, Otherwise> = Schema extends StandardSchema
  ? NonNullable<Schema['~standard']['types']>['output']
  : Otherwise

export function isStandardSchema(value: unknown): value is StandardSchema {
  return '~standard' in Object(value)
}

/** A body of a million bad items should not get a million messages. */
const MAX_ISSUES = 100

/** Failures come in the shape of a changeset's errors: messages by dotted path, with `base` for the whole. */
export function validate<T>(
  schema: StandardSchema<T>,
  value: unknown,
): MaybePromise<Result<T, Record<string, string[]>>> {
  return andThen(schema['~standard'].validate(value), (result): Result<T, Record<string, string[]>> => {
    if (!result.issues) return { ok: true, value: result.value }
    const errors = new Map<string, string[]>()
    for (const { message, path = [] } of result.issues.slice(0, MAX_ISSUES)) {
      const name = Array.from(path, (step) => String(typeof step === 'object' ? step.key : step)).join('.') || 'base'
      errors.set(name, [...(errors.get(name) ?? []), message])
    }
    return { ok: false, error: Object.fromEntries(errors) }
  })
}
