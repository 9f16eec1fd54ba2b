// The two ways to start a changeset.
import { KilonovaError, kindOf } from '../../base/error.ts'
import { checkOptions } from '../../base/options.ts'
import { checkTimeZone } from '../../base/time/time-zone.ts'
import type { Field } from '../schema/field.ts'
import type { FieldName, Values } from '../schema/infer.ts'
import { Schema } from '../schema/schema.ts'
import { withParams, withValues } from './casting.ts'
import { Changeset } from './changeset.ts'
import { withInherited } from './inherited.ts'
import { type ChangeState, type Data, emptyState } from './state.ts'

type Fields = Readonly<Record<string, Field>>
type AsSchema<T> = T extends Schema ? T : T extends Fields ? Schema<T> : never

function stateFor(source: Schema | Fields, data: unknown): ChangeState {
  if (typeof data !== 'object' || data === null) {
    throw new KilonovaError(
      'KN_BAD_QUERY',
      `A changeset starts from a row, or from {} for a new one, but got ${kindOf(data)}.`,
    )
  }
  const schema = source instanceof Schema ? source : new Schema('', source)
  return emptyState(schema, withInherited(schema, data as Data))
}

/**
 * Takes the listed fields, and no others, from a client's JSON or form. `data` is the existing row, or the values that
 * a new row starts with. For a form with no table, pass its fields in place of a schema.
 */
export function cast<T extends Schema | Fields>(
  schema: T,
  data: NoInfer<Partial<Values<AsSchema<T>>>>,
  params: unknown,
  fields: readonly NoInfer<FieldName<AsSchema<T>>>[],
  options?: {
    /** The zone of a date and time that names none. Default `UTC`. */
    timeZone?: string
  },
): Changeset<AsSchema<T>> {
  if (options) checkOptions('cast()', options, ['timeZone'])
  return new Changeset(withParams(stateFor(schema, data), params, fields, checkTimeZone(options?.timeZone ?? 'UTC')))
}

/** Changes that your own code makes. For anything from a client, use `cast`. */
export function change<S extends Schema>(
  schema: S,
  data: NoInfer<Partial<Values<S>>>,
  changes: NoInfer<Partial<Values<S>>> = {},
): Changeset<S> {
  const state = stateFor(schema, data)
  const given = withInherited(state.schema, changes as Data)
  // Not Object.entries, which would miss a redacted value.
  const values = Object.getOwnPropertyNames(given).flatMap((name) =>
    Object.hasOwn(changes, name) || schema.fields.has(name) ? [[name, given[name]] as const] : [],
  )
  return new Changeset(withValues(state, values, 'trusted'))
}
