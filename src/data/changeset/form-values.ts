import { linkOf } from '../schema/link.ts'
import { embedOf, toList } from './nested.ts'
import { type ChangeState, currentValue, emptyState, own } from './state.ts'

function ofChildren(children: readonly ChangeState[], many: boolean): unknown {
  const values = children.map(formValues)
  return many ? values : (values[0] ?? null)
}

/** Each field as it was typed, else its value; and the same for nested rows, in the order that their errors count in. */
export function formValues(state: ChangeState): Record<string, unknown> {
  const { schema, data, params, permitted, embeds, associations } = state
  const values: Record<string, unknown> = {}
  for (const [name, { redacted, primaryKey }] of schema.fields) {
    if (redacted) continue
    const items = embeds.get(name)
    const typed = permitted.includes(name) ? own(params, name) : undefined
    // A key's default is not shown: sent back, it would name a row that does not exist.
    const held = primaryKey ? (state.changes.get(name) ?? own(data, name)) : currentValue(state, name)
    values[name] = items ? ofChildren(items, embedOf(state, name).many) : (typed ?? held)
  }
  for (const name of schema.associations.keys()) {
    const [changed, loaded] = [associations.get(name), own(data, name)]
    if (!changed && loaded === undefined) continue
    const { target, many } = linkOf(schema, name)
    values[name] = ofChildren(changed?.children ?? toList(loaded).map((row) => emptyState(target, row)), many)
  }
  return values
}
