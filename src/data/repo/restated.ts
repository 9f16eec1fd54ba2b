// A value that equals the data's is no change, unless the data does not say what is stored.
import { withValues } from '../changeset/casting.ts'
import { keyOf } from '../changeset/identity.ts'
import { type ChangeState, type Data, emptyState, isStored } from '../changeset/state.ts'
import { noteWritten, wasRead, wasWritten } from '../query/as-loaded.ts'
import type { Link } from '../schema/link.ts'
import type { CallOptions, Gateway } from './gateway.ts'
import { lookUpRows } from './nested/look-up.ts'

const memberName = (name: string, { target }: Link, row: Data) => `${name} ${keyOf(target, row)}`

/** Whether an earlier save that began from `parent` left this child out. */
export const wasRemoved = (parent: Data, name: string, link: Link, child: Data): boolean =>
  wasWritten(parent, memberName(name, link, child))

/** After a nested save. The parents that it began from still show the rows that it took from them. */
export function noteRemovals({ data, associations }: ChangeState): void {
  for (const [name, { link, children, omitted, onReplace }] of associations) {
    const removed = onReplace === 'keep' ? [] : omitted.map((row) => memberName(name, link, row))
    if (removed.length > 0) noteWritten(data, removed)
    children.forEach(noteRemovals)
  }
}

/** Makes a change of each value or child that an earlier save from the same row has replaced, at any depth. */
export function withRewritten(state: ChangeState): ChangeState {
  const { data, restated, changes, associations } = state
  if (restated.size + associations.size === 0) return state
  const inner = [...associations].map(([name, change]) => {
    const { link, children } = change
    const isStillHeld = (index: number) => !wasRemoved(data, name, link, children[index]?.data ?? {})
    const wasLoaded = change.wasLoaded.map((was, index) => was && isStillHeld(index))
    return [name, { ...change, wasLoaded, children: children.map(withRewritten) }] as const
  })
  const rewritten = [...restated].filter(([name]) => wasWritten(data, name))
  return { ...state, changes: new Map([...rewritten, ...changes]), associations: new Map(inner) }
}

const changedEmbeds = ({ schema, changes }: ChangeState) =>
  [...changes].filter(
    ([name, value]) => value !== null && schema.columns.has(name) && schema.fields.get(name)?.type.name === 'embed',
  )

/** A copy such as `{ ...row, name }` says nothing of what is stored, and a clone has lost its embeds' undeclared keys. */
export const isUnread = (state: ChangeState): boolean =>
  isStored(state) && !wasRead(state.data) && state.restated.size + changedEmbeds(state).length > 0

/** Makes a change of each restated value that the stored row turns out not to have. */
export async function withRestated(gateway: Gateway, state: ChangeState, options: CallOptions): Promise<ChangeState> {
  const { schema, data, restated, changes } = state
  const stored = (await lookUpRows(gateway, schema, [data], options)).get(data)
  if (!stored) return state
  const against = (values: Iterable<[string, unknown]>) => withValues(emptyState(schema, stored), values).changes
  return { ...state, changes: new Map([...against(restated), ...changes, ...against(changedEmbeds(state))]) }
}
