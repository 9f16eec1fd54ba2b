import { KilonovaError, kindOf } from '../../base/error.ts'
import { isPlainObject } from '../../base/json.ts'
import { checkOptions } from '../../base/options.ts'
import { type ErrorValues, Invalid } from '../schema/field-type.ts'
import type { ChangeState } from './state.ts'

/** One error of a changeset. `code` is stable, and `values` holds what the message is made of. */
export interface ErrorDetail {
  code: string
  values: ErrorValues
  message: string
}

/** An error of the app's own: its words, whose code is `invalid`, or those with a code and values. */
export type OwnError = string | { code: string; message: string; values?: ErrorValues }

export function toFault(name: string, given: unknown): Invalid {
  if (typeof given === 'string') return new Invalid('invalid', given)
  if (!isPlainObject(given) || typeof given.code !== 'string' || typeof given.message !== 'string') {
    throw new KilonovaError(
      'KN_BAD_QUERY',
      `The rule for "${name}" returned ${kindOf(given)}. Return a message or nothing, synchronously. A message may be { code, message, values }.`,
    )
  }
  checkOptions(`The error for "${name}"`, given, ['code', 'message', 'values'])
  return new Invalid(given.code, given.message, given.values as ErrorValues | undefined)
}

/** By path, in the schema's order, which is usually the form's. */
export function errorsOf<T>({ schema, errors }: ChangeState, show: (fault: Invalid) => T): Record<string, T[]> {
  const byPath = new Map<string, T[]>([...schema.fields.keys()].map((name) => [name, []]))
  for (const [path, fault] of errors) byPath.set(path, [...(byPath.get(path) ?? []), show(fault)])
  return Object.fromEntries([...byPath].filter(([, shown]) => shown.length > 0))
}
