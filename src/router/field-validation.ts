// A Standard Schema cannot be asked whether it expects `tags[]` or `tags`, a list or a record. So a form or a query that
// has brackets is offered to it in each of its readings, until one fits.
import { bracketedKeys, type Numbers, withBothSpellings } from '../base/form-fields.ts'
import { isPlainObject } from '../base/json.ts'
import { type StandardSchema, validate } from '../base/standard-schema.ts'

type Outcome = Awaited<ReturnType<typeof validate>>

/** How far into the input a schema got before it failed. */
const depthOf = (outcome: Outcome) =>
  outcome.ok ? 0 : Object.keys(outcome.error).reduce((sum, path) => sum + path.split('.').length - 1, 0)

async function firstFit(
  schema: StandardSchema,
  fields: Record<string, unknown>,
  bracketed: Map<string, string[]>,
): Promise<Outcome> {
  const attempt = (listed: 'sent' | 'meant' | 'both', numbers: Numbers = 'unknown') =>
    validate(
      schema,
      withBothSpellings(fields, bracketed, listed, () => numbers),
    )
  const keys = [...bracketed.values()].flat()
  const readings: Numbers[] = keys.some((key) => /\[\d+\]/.test(key)) ? ['unknown', 'positions', 'keys'] : ['unknown']

  // Both are listed at first, for a schema that starts by copying its input.
  const both = await attempt('both')
  if (both.ok && !keys.some((key) => Object.hasOwn(Object(both.value), key))) return both
  // It keeps keys that it does not name, or is strict about them.
  const sent = await attempt('sent')
  if (sent.ok || both.ok) return sent.ok ? sent : both
  let closest: Outcome | undefined
  for (const numbers of readings) {
    const outcome = await attempt('meant', numbers)
    if (outcome.ok) return outcome
    if (!closest || depthOf(outcome) > depthOf(closest)) closest = outcome
  }
  return closest ?? sent
}

export function validateFields(schema: StandardSchema, fields: unknown): ReturnType<typeof validate> {
  const bracketed = isPlainObject(fields) && bracketedKeys(fields)
  return bracketed ? firstFit(schema, fields, bracketed) : validate(schema, fields)
}
