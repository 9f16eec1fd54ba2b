// A job's arguments are stored as JSON. What would not come back as it was given is refused.
import { KilonovaError, kindOf } from '../base/error.ts'
import { isPlainObject } from '../base/json.ts'
import { type StandardSchema, validate } from '../base/standard-schema.ts'
import type { Definition } from './job.ts'

const MAX_DEPTH = 100

/** The first part that JSON would alter, as its path and what it is. */
function flawIn(value: unknown, depth: number): string | undefined {
  if (value === null || typeof value === 'string' || typeof value === 'boolean' || Number.isFinite(value))
    return undefined
  if (depth === MAX_DEPTH) return '… holds itself, or is nested too deeply'
  const isList = Array.isArray(value)
  if (!isList && !isPlainObject(value)) {
    const kind = typeof value === 'object' ? `an instance of ${value.constructor?.name}` : kindOf(value)
    return ` is ${typeof value === 'number' ? value : kind}`
  }
  for (const key of isList ? value.keys() : Object.keys(value)) {
    const item = (value as Record<string, unknown>)[key]
    const flaw = item === undefined && !isList ? undefined : flawIn(item, depth + 1)
    if (flaw) return depth < 10 ? `.${key}${flaw}` : flaw
  }
  return undefined
}

export function writeArgs({ name }: Definition, args: unknown): string | null {
  if (args === undefined) return null
  const flaw = flawIn(args, 0)
  if (flaw === undefined) return JSON.stringify(args)
  throw new KilonovaError(
    'KN_BAD_VALUE',
    `The arguments of "${name}" must be plain JSON, and args${flaw}. Pass a row's id, and a date or a bigint as text.`,
  )
}

export const readArgs = (text: string | null): unknown => (text === null ? undefined : JSON.parse(text))

/** What a schema makes of stored arguments. */
export async function parseArgs(name: string, schema: StandardSchema, text: string | null): Promise<unknown> {
  const result = await validate(schema, readArgs(text))
  if (result.ok) return result.value
  const faults = Object.entries(result.error).map(([path, messages]) => `${path}: ${messages.join(', ')}`)
  throw new KilonovaError('KN_BAD_VALUE', `The arguments of "${name}" do not fit its schema. ${faults.join('; ')}`)
}

/** Each item's text, once all are known to be fit to run. */
export async function writeAllArgs(definition: Definition, list: readonly unknown[]): Promise<(string | null)[]> {
  const { name, schema } = definition
  const texts = Array.from(list, (args) => writeArgs(definition, args))
  if (schema) for (const text of texts) await parseArgs(name, schema, text)
  return texts
}
