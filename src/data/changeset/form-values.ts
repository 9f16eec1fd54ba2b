import { isEmbed } from '../schema/embed-type.ts'
import { hide } from '../schema/field.ts'
import { linkOf } from '../schema/link.ts'
import type { Schema } from '../schema/schema.ts'
import { type ChangeState, currentValue, emptyState, own, toList } from './state.ts'

/** Of the items that were given, or else of those that are stored. */
function nestedValues(
  schema: Schema,
  many: boolean,
  given: readonly ChangeState[] | undefined,
  stored: unknown,
): unknown {
  const values = (given ?? toList(stored).map((row) => emptyState(schema, row))).map(formValues)
  return many ? values : (values[0] ?? null)
}

/** Each field as it was typed, else its value; and the same for nested rows, in the order that their errors count in. */
export function formValues(state: ChangeState): Record<string, unknown> {
  const { schema, data, params, permitted, embeds, associations } = state
  const values: Record<string, unknown> = {}
  for (const [name, { type, redacted, fillsForms, primaryKey }] of schema.fields) {
    if (redacted && !fillsForms) continue
    const typed = permitted.includes(name) ? own(params, name) : undefined
    // A key's default is not shown: sent back, it would name a row that does not exist.
    const held = primaryKey ? (state.changes.get(name) ?? own(data, name)) : currentValue(state, name)
    values[name] = isEmbed(type)
      ? nestedValues(type.embeds, type.many, embeds.get(name)?.children, held)
      : (typed ?? held)
    if (redacted) hide(values, name)
  }
  for (const name of schema.associations.keys()) {
    const [changed, loaded] = [associations.get(name), own(data, name)]
    if (!changed && loaded === undefined) continue
    const { target, many } = linkOf(schema, name)
    values[name] = nestedValues(target, many, changed?.children, loaded)
  }
  return values
}
