import { KilonovaError } from '../../../base/error.ts'
import { ownsRows } from '../../changeset/identity.ts'
import { own } from '../../changeset/state.ts'
import { wasWritten } from '../../query/as-loaded.ts'
import { linkOf, resolveThunk } from '../../schema/link.ts'
import { columnOf, type Schema } from '../../schema/schema.ts'
import { hasWrites } from '../write-row.ts'
import { groupBy, type Node, plannedValue, type Removal, type Tree, textOf } from './tree.ts'
import { freeingFirst, holdersAmong } from './unique-values.ts'

// Puts a plan's writes in order. Rows are removed first, which frees their unique values, unless that could take along a
// row that is about to move. Then stored rows change, and then new ones are inserted, a table at a time.

export type Step =
  | { readonly action: 'remove'; readonly removals: readonly [Removal, ...Removal[]] }
  | { readonly action: 'insert'; readonly nodes: readonly [Node, ...Node[]]; readonly later?: readonly string[] }
  /** Each changes these foreign keys and its own changes. Several change one foreign key, and nothing else. */
  | { readonly action: 'update'; readonly nodes: readonly [Node, ...Node[]]; readonly keys: readonly string[] }

/** The foreign keys of a stored row that get another value. */
function movedKeys(node: Node): string[] {
  const { stored, keys, within, state } = node
  return [...keys].flatMap(([column, source]) => {
    const guard = within.get(column)
    // It stays under its parent, and follows that one's key by the database's own cascade.
    if (guard && 'node' in guard) return []
    const [before, after] = [
      stored && !wasWritten(stored, column) ? own(stored, column) : undefined,
      plannedValue(node, column),
    ]
    const text = (value: unknown) => textOf(state.schema, column, value)
    const isSame = before !== undefined && after !== undefined && text(before) === text(after)
    return isSame && (!source || source.node.stored) ? [] : [column]
  })
}

/** For each table, those from which a delete could cascade to it, as far as the schemas tell. */
function upstreamOf(start: Iterable<Schema>): (table: string) => Set<string> {
  const parents = new Map<string, Set<string>>()
  const schemas = new Set(start)
  const add = (child: Schema, parent: Schema) => {
    parents.set(child.table, (parents.get(child.table) ?? new Set()).add(parent.table))
    schemas.add(child).add(parent)
  }
  for (const schema of schemas) {
    for (const [name, { reference }] of schema.columns) if (reference) add(schema, resolveThunk(reference.target, name))
    for (const name of schema.associations.keys()) {
      const link = linkOf(schema, name)
      if (ownsRows(link)) add(link.target, schema)
      else if (!link.through) add(schema, link.target)
    }
  }
  return (table) => {
    const found = new Set(parents.get(table))
    for (const each of found) for (const parent of parents.get(each) ?? []) found.add(parent)
    return found
  }
}

function removalSteps(removals: readonly Removal[]): Step[] {
  const ranked = ['unlink', 'nullify', 'delete'].flatMap((action) =>
    // The deepest first.
    removals.filter((removal) => removal.action === action).reverse(),
  )
  const groups = groupBy(ranked, ({ action, link: { kind, through, target, targetKey } }) =>
    [action, kind === 'belongsTo', through?.schema.table, through?.from, through?.to, target.table, targetKey].join(),
  )
  return [...groups.values()].map((group) => ({ action: 'remove', removals: group }))
}

class Schedule {
  readonly steps: Step[] = []
  readonly #moved: ReadonlyMap<Node, string[]>
  readonly #pending: Set<Node>
  /** Foreign keys that close a circle of new rows, and are filled in at the end. */
  readonly patches: Step[] = []

  constructor(nodes: readonly Node[], moved: ReadonlyMap<Node, string[]>) {
    this.#moved = moved
    this.#pending = new Set(nodes.filter((node) => !node.stored || hasWrites(node.state) || moved.get(node)?.length))
  }

  /** The foreign keys for which a row must wait. */
  #awaited(node: Node): [string, Node][] {
    return [...node.keys].flatMap(([column, source]): [string, Node][] => {
      if (!source || !this.#pending.has(source.node)) return []
      const { stored, state } = source.node
      const willChange = state.changes.has(source.column) || this.#moved.get(source.node)?.includes(source.column)
      return !stored || willChange ? [[column, source.node]] : []
    })
  }

  isReady = (node: Node): boolean => this.#awaited(node).length === 0

  /** Schedules these rows, and those that they wait for. */
  write(wanted: Iterable<Node>): void {
    const todo = new Set([...wanted].filter((node) => this.#pending.has(node)))
    const holdersOf = holdersAmong(this.#pending)
    for (const node of todo) {
      for (const [, source] of this.#awaited(node)) todo.add(source)
      for (const holder of holdersOf(node)) todo.add(holder)
    }
    while (todo.size > 0) {
      const ready = this.#ready(todo, holdersOf)
      const updates = ready.filter(({ stored }) => stored)
      const done = updates.length > 0 ? this.#update(updates) : this.#insert(ready, todo)
      for (const node of done) if (this.#pending.delete(node)) todo.delete(node)
    }
  }

  /** A row also waits for one that has its unique value and cannot be written yet, unless then none could go. */
  #ready(todo: ReadonlySet<Node>, holdersOf: (node: Node) => Node[]): Node[] {
    const ready = [...todo].filter(this.isReady)
    if (ready.length === todo.size) return ready
    const waiting = new Set([...todo].filter((node) => !this.isReady(node)))
    for (const node of freeingFirst(ready)) if (holdersOf(node).some((holder) => waiting.has(holder))) waiting.add(node)
    const free = ready.filter((node) => !waiting.has(node))
    return free.length > 0 ? free : ready
  }

  #update(ready: readonly Node[]): readonly Node[] {
    // A row leaves a parent before another arrives there, since there may be room for only one.
    const seats = (node: Node, of: (column: string) => unknown) =>
      (this.#moved.get(node) ?? []).map(
        (column) => `${node.state.schema.table} ${column} ${textOf(node.state.schema, column, of(column))}`,
      )
    const leaving = new Set(ready.flatMap((node) => seats(node, (column) => own(node.stored ?? {}, column) ?? '')))
    const free = ready.filter(
      (node) => !seats(node, (column) => plannedValue(node, column)).some((seat) => leaving.has(seat)),
    )
    const ordered = freeingFirst([...new Set([...free, ...ready])])
    const groups = groupBy(ordered, (node) => {
      const [column, other] = this.#moved.get(node) ?? []
      const isPlain = other === undefined && !hasWrites(node.state) && !node.state.lock
      return isPlain && [...node.within.keys()].every((name) => name === column)
        ? `${node.state.schema.table} ${column}`
        : node
    })
    for (const nodes of groups.values())
      this.steps.push({ action: 'update', nodes, keys: this.#moved.get(nodes[0]) ?? [] })
    return ready
  }

  #insert(ready: readonly Node[], todo: ReadonlySet<Node>): readonly Node[] {
    const tables = [...groupBy(ready, ({ state }) => state.schema)]
    const waiting = new Set(
      [...todo].filter((node) => !node.stored && !this.isReady(node)).map(({ state }) => state.schema),
    )
    // A table all of whose rows are ready needs only one statement.
    const [, nodes] = tables.find(([schema]) => !waiting.has(schema)) ?? tables[0] ?? []
    if (!nodes) return this.#openCircle(todo)
    this.steps.push({ action: 'insert', nodes })
    return nodes
  }

  #openCircle(todo: ReadonlySet<Node>): readonly Node[] {
    for (const node of todo) {
      const later = this.#awaited(node).map(([column]) => column)
      if (node.stored || !later.every((column) => columnOf(node.state.schema, column).nullable)) continue
      this.steps.push({ action: 'insert', nodes: [node], later })
      this.patches.push({ action: 'update', nodes: [node], keys: later })
      return [node]
    }
    throw new KilonovaError(
      'KN_BAD_QUERY',
      'These rows wait for each other, so none can be written first. Make one of their foreign keys nullable, or save them in two steps.',
    )
  }
}

export function orderOf({ root, nodes, removals }: Tree): Step[] {
  const moved = new Map(nodes.filter(({ stored }) => stored).map((node) => [node, movedKeys(node)]))
  const movers = [...moved].flatMap(([node, keys]) => {
    const { schema, changes } = node.state
    return keys.length > 0 || [...changes.keys()].some((name) => schema.columns.get(name)?.reference) ? [node] : []
  })
  const atRisk = new Set<string>()
  if (movers.length > 0 && removals.some(({ action }) => action === 'delete')) {
    const upstream = upstreamOf(nodes.map(({ state }) => state.schema))
    for (const table of new Set(movers.map(({ state }) => state.schema.table)))
      for (const each of upstream(table)) atRisk.add(each)
  }
  const isLate = ({ action, link }: Removal) =>
    action === 'delete' && (link.kind === 'belongsTo' || atRisk.has(link.target.table))

  const schedule = new Schedule(nodes, moved)
  // The outermost row goes first, so that two saves of it take turns, and an optimistic lock fails early.
  if (root.stored && schedule.isReady(root)) schedule.write([root])
  schedule.steps.push(...removalSteps(removals.filter((removal) => !isLate(removal))))
  if (removals.some(isLate)) {
    schedule.write(movers)
    schedule.steps.push(...removalSteps(removals.filter(isLate)))
  }
  schedule.write(nodes)
  return [...schedule.steps, ...schedule.patches]
}
