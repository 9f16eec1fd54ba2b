// A value that equals the data's is no change, unless the data does not say what is stored.
import { withValues } from '../changeset/casting.ts'
import { type ChangeState, emptyState } from '../changeset/state.ts'
import { wasRead, wasWritten } from '../query/as-loaded.ts'
import { lookUpRows } from './nested/look-up.ts'
import type { CallOptions, Session } from './session.ts'

/** Makes a change of each restated value that an earlier save from the same row has replaced, at any depth. */
export function withRewritten(state: ChangeState): ChangeState {
  const { data, restated, changes, associations } = state
  if (restated.size + associations.size === 0) return state
  const inner = [...associations].map(
    ([name, change]) => [name, { ...change, children: change.children.map(withRewritten) }] as const,
  )
  const rewritten = [...restated].filter(([name]) => wasWritten(data, name))
  return { ...state, changes: new Map([...rewritten, ...changes]), associations: new Map(inner) }
}

/** A copy such as `{ ...row, name }` says nothing of what is stored. */
export const isUnread = ({ restated, data }: ChangeState): boolean => restated.size > 0 && !wasRead(data)

/** Makes a change of each restated value that the stored row turns out not to have. */
export async function withRestated(session: Session, state: ChangeState, options: CallOptions): Promise<ChangeState> {
  const { schema, data, restated, changes } = state
  const stored = (await lookUpRows(session, schema, [data], options)).get(data)
  if (!stored) return state
  return { ...state, changes: new Map([...withValues(emptyState(schema, stored), restated).changes, ...changes]) }
}
