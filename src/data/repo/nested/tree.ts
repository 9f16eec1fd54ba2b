import { keyText } from '../../changeset/identity.ts'
import { type ChangeState, type Data, joinPath, own, withError } from '../../changeset/state.ts'
import { Invalid } from '../../schema/field-type.ts'
import type { Link } from '../../schema/link.ts'
import { columnOf, type Schema } from '../../schema/schema.ts'

// The parts of a nested save's plan.

/** A column of another row in the tree, which may have no value until that row is written. */
export interface Reference {
  readonly node: Node
  readonly column: string
}

/** One row that the save keeps, however often the changeset names it. */
export interface Node {
  state: ChangeState
  /** Where its errors go. Empty for the outermost row. */
  readonly path: string
  /** Whether it is a row of a join table, all of whose errors go to `path` itself. */
  readonly isLink?: boolean
  /** What is known of the stored row. `undefined` for a new one. */
  stored: Data | undefined
  /** The foreign keys that the tree decides. */
  readonly keys: Map<string, Reference | null>
  /** The parents that the stored row must still have for a write to reach it. */
  readonly within: Map<string, Reference | { readonly value: unknown }>
}

/** A stored row that a parent leaves out. */
export interface Removal {
  readonly action: 'unlink' | 'nullify' | 'delete'
  readonly parent: Node
  readonly link: Link
  readonly row: Data
  /** That of the association. */
  readonly path: string
}

export interface Tree {
  readonly root: Node
  readonly nodes: readonly Node[]
  readonly removals: readonly Removal[]
}

/** Ends a save. The errors of `state` belong under `path` in the outermost changeset. */
export class Refused {
  readonly errors: ChangeState['errors']
  readonly stale: boolean

  constructor({ path, isLink }: Pick<Node, 'path' | 'isLink'>, { errors, stale }: ChangeState) {
    this.errors = errors.map(([inner, fault]) => [isLink ? path : joinPath(path, inner), fault])
    this.stale = stale
  }
}

export const contradiction = (message: string): Invalid => new Invalid('contradiction', message)

export function refuse(node: Pick<Node, 'path' | 'state'>, name: string, fault: Invalid): never {
  throw new Refused(node, withError(node.state, name, fault))
}

/** What a column will hold, if that can be told before any write. */
export function plannedValue(node: Node, column: string): unknown {
  const { state, stored, keys } = node
  if (keys.has(column)) {
    const source = keys.get(column)
    return source && source.node !== node ? plannedValue(source.node, source.column) : source && undefined
  }
  return state.changes.has(column) ? state.changes.get(column) : own(stored ?? state.data, column)
}

export function textOf(schema: Schema, column: string, value: unknown): string | null {
  return value == null ? null : keyText(columnOf(schema, column).type, value)
}

export const keyTexts = (schema: Schema, row: Data): (string | null)[] =>
  schema.primaryKey.map((name) => textOf(schema, name, own(row, name)))

export function groupBy<T, Key>(items: Iterable<T>, keyOf: (item: T) => Key): Map<Key, [T, ...T[]]> {
  const groups = new Map<Key, [T, ...T[]]>()
  for (const item of items) if (!groups.get(keyOf(item))?.push(item)) groups.set(keyOf(item), [item])
  return groups
}
