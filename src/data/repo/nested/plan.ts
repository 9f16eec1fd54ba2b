import { isDeepStrictEqual } from 'node:util'
import { checkPreloaded, compared, LEFT_OUT } from '../../changeset/associations.ts'
import { keyOf, ownsRows, seatOf } from '../../changeset/identity.ts'
import { type Moves, movesIn } from '../../changeset/moves.ts'
import {
  type AssociationChange,
  BASE,
  type ChangeState,
  childPath,
  type Data,
  emptyState,
  isStored,
  joinPath,
  own,
  toList,
} from '../../changeset/state.ts'
import { copyRow } from '../../query/as-loaded.ts'
import { planFor } from '../../query/plan.ts'
import { withPreloads } from '../../query/query.ts'
import { linkOf } from '../../schema/link.ts'
import type { Schema } from '../../schema/schema.ts'
import type { CallOptions, Gateway } from '../gateway.ts'
import { preloadRows } from '../preload.ts'
import { wasRemoved } from '../restated.ts'
import { goneMeanwhile } from '../write-row.ts'
import { Links } from './links.ts'
import { lookUpRows, refuseUnseenEdits } from './look-up.ts'
import {
  contradiction,
  groupBy,
  type Node,
  plannedValue,
  type Reference,
  Refused,
  type Removal,
  refuse,
  type Tree,
  textOf,
} from './tree.ts'

// Works out what becomes of every row in a changeset's tree, a level at a time. It reads, and writes nothing.

const TWO_VALUES = contradiction('is given two different values')
const KEPT_AND_DELETED = contradiction("can't delete an item that this change also keeps")
const NOT_LET_GO = contradiction('belongs to another entry, which does not let it go')

/** One place where the changeset names a row. */
interface Mention {
  readonly node: Node
  readonly state: ChangeState
  readonly path: string
}

/** A child, before it is known which row it is. */
interface Child {
  readonly parent: Mention
  readonly name: string
  readonly change: AssociationChange
  readonly state: ChangeState
  readonly path: string
  readonly wasLoaded: boolean
  /** What to look it up by. */
  key?: Data | undefined
}

const hasId = (schema: Schema) => schema.primaryKey.some((name) => schema.fields.get(name)?.identity)
const identityOf = (schema: Schema, row: Data) => `${schema.table} ${keyOf(schema, row)}`

function lacksOwnKey({ schema, data, associations }: ChangeState): boolean {
  return [...associations.keys()].some((name) => {
    const { kind, ownKey } = linkOf(schema, name)
    return kind !== 'belongsTo' && own(data, ownKey) === undefined
  })
}

class Planner {
  readonly #gateway: Gateway
  readonly #options: CallOptions
  readonly #moves: Moves
  readonly #nodes: Node[] = []
  readonly #byIdentity = new Map<string, Node>()
  readonly #removals: Removal[] = []
  /** The rows that some parent is given, each as it is held. */
  readonly #seats = new Set<string>()
  readonly #links = new Links()

  constructor(gateway: Gateway, state: ChangeState, options: CallOptions) {
    this.#gateway = gateway
    this.#options = options
    this.#moves = movesIn(state)
  }

  async plan(state: ChangeState, action: 'insert' | 'update'): Promise<Tree> {
    let stored = action === 'update' ? state.data : undefined
    if (stored && isStored(state) && lacksOwnKey(state)) {
      stored = (await lookUpRows(this.#gateway, state.schema, [stored], this.#options)).get(stored)
      if (!stored) throw new Refused({ path: '' }, goneMeanwhile(state))
    }
    const root = this.#nodeFor(state, '', stored)
    for (let level: Mention[] = [{ node: root, state, path: '' }]; level.length > 0; ) {
      const children: Child[] = []
      for (const mention of level) for (const child of await this.#childrenOf(mention)) children.push(child)
      const found = await this.#lookUp(children)
      level = children.map((child) => this.#place(child, child.key && found.get(child.key)))
    }
    const linked = await this.#links.existing(this.#gateway, this.#options)
    const nodes = this.#nodes.filter((node) => !linked.has(node))
    const tree = { root, nodes, removals: this.#removals.filter((removal) => this.#stands(removal)) }
    this.#links.refuseBroken(tree)
    return tree
  }

  async #childrenOf(parent: Mention): Promise<Child[]> {
    const children: Child[][] = []
    for (const [name, given] of parent.state.associations) {
      const change = await this.#againstStored(parent, name, given)
      const { link, omitted, onReplace } = change
      const action = link.through ? 'unlink' : onReplace === 'delete' ? 'delete' : ownsRows(link) && 'nullify'
      const path = joinPath(parent.path, name)
      if (action && onReplace !== 'keep')
        for (const row of omitted) this.#removals.push({ action, parent: parent.node, link, row, path })
      if (link.kind === 'belongsTo' && change.children.length === 0) this.#setParent(parent, change, null)
      children.push(
        change.children.map((state, index) => {
          const wasLoaded = change.wasLoaded[index] === true
          return {
            parent,
            name,
            change,
            state,
            wasLoaded,
            path: joinPath(parent.path, childPath(name, link.many, index)),
          }
        }),
      )
    }
    return children.flat()
  }

  /** A new row has no children yet, whatever its data holds. Those of a stored one that nobody preloaded are read. */
  async #againstStored(parent: Mention, name: string, change: AssociationChange): Promise<AssociationChange> {
    const { stored, state } = parent.node
    const { link, children, onReplace } = change
    if (!stored) return { ...change, wasLoaded: [], omitted: [] }
    if (change.isPreloaded || link.kind === 'belongsTo') return change
    const [row] = await preloadRows(
      this.#gateway,
      withPreloads(planFor(state.schema), name),
      [copyRow(stored)],
      this.#options,
    )
    const known = { ...change, ...compared(link, toList(row?.[name]), children) }
    // Whoever gave the list never saw these, so nothing may happen to them.
    const isMoved = (other: Data) => ownsRows(link) && this.#moves.taken.has(seatOf(link, keyOf(link.target, other)))
    if (onReplace !== 'keep' && !known.omitted.every(isMoved)) refuse(parent, name, LEFT_OUT)
    return { ...known, omitted: [] }
  }

  /** A key does not prove that a row is stored, nor where. */
  async #lookUp(children: readonly Child[]): Promise<Map<Data, Data>> {
    for (const child of children) child.key = this.#keyToLookUp(child)
    const found = new Map<Data, Data>()
    for (const [schema, group] of groupBy(
      children.filter(({ key }) => key),
      ({ state }) => state.schema,
    )) {
      const keys = group.map(({ key }) => key as Data)
      for (const [key, row] of await lookUpRows(this.#gateway, schema, keys, this.#options)) found.set(key, row)
    }
    return found
  }

  #keyToLookUp({ state, wasLoaded, parent, change: { link } }: Child): Data | undefined {
    const { schema, data, changes } = state
    const isComplete =
      !state.isUnverified && !lacksOwnKey(state) && (ownsRows(link) || own(data, link.targetKey) !== undefined)
    // An id is never that of a new row, and a foreign key to it will check it.
    if (isStored(state))
      return isComplete && (wasLoaded || (hasId(schema) && !ownsRows(link))) ? undefined : copyRow(data)
    // A new row that has the key of one that is let go may be that row.
    if (!ownsRows(link) || this.#moves.letGo.size === 0) return undefined
    const under = (value: unknown) => ({ ...data, ...Object.fromEntries(changes), [link.targetKey]: value })
    // If its key holds its parent's, a client names it by the old one.
    const sent = under(own(state.params, link.targetKey))
    if (this.#moves.letGo.has(seatOf(link, keyOf(schema, sent)))) return sent
    const key = under(plannedValue(parent.node, link.ownKey))
    return keyOf(schema, key) === undefined ? undefined : key
  }

  /** The stored row that a child stands for, or `undefined` if it is new. */
  #storedRow({ state, key, path, parent, change: { link, origin } }: Child, found: Data | undefined): Data | undefined {
    if (isStored(state)) {
      if (key && !found && hasId(state.schema)) throw new Refused({ path }, goneMeanwhile(state))
      return key ? found : state.data
    }
    const letGo = found && this.#moves.letGo.get(seatOf(link, keyOf(state.schema, found)))
    // Under the same parent, the app's own new row replaces the old one.
    return letGo && (origin === 'cast' || letGo.parent !== parent.state.data) ? found : undefined
  }

  #place(child: Child, found: Data | undefined): Mention {
    const { parent, change, path } = child
    const { link } = change
    const stored = this.#storedRow(child, found)
    let { state } = child
    if (found && state.isUnverified) refuseUnseenEdits(child, found, link.targetKey)
    if (stored && isStored(state)) checkPreloaded(state)
    else if (stored) {
      const changes = new Map(
        [...Object.entries(state.data), ...state.changes].filter(([name]) => state.schema.columns.has(name)),
      )
      for (const name of state.schema.primaryKey) changes.delete(name)
      state = { ...state, data: stored, changes }
    }
    const node = this.#nodeFor(state, path, stored)
    const mention = { node, state, path }
    if (stored) this.#seats.add(seatOf(link, keyOf(link.target, stored)))
    if (link.kind === 'belongsTo') this.#setParent(parent, change, { node, column: link.targetKey })
    else if (link.through) this.#addLink(child, node)
    else this.#setOwner(child, mention)
    return mention
  }

  /** A row that is named twice is one node, with the changes of both. */
  #nodeFor(state: ChangeState, path: string, stored: Data | undefined): Node {
    const { schema } = state
    const identity = isStored(state) && identityOf(schema, stored ?? state.data)
    const known = identity && this.#byIdentity.get(identity)
    if (!known || known.state.schema !== schema) {
      const node: Node = { state, path, stored, keys: new Map(), within: new Map() }
      this.#nodes.push(node)
      if (identity) this.#byIdentity.set(identity, node)
      return node
    }
    const said = (of: ChangeState, name: string) =>
      of.changes.has(name) ? of.changes.get(name) : stored ? undefined : own(of.data, name)
    const changes = new Map(known.state.changes)
    for (const name of schema.columns.keys()) {
      const [first, second] = [said(known.state, name), said(state, name)]
      if (second === undefined || (schema.primaryKey.includes(name) && !state.changes.has(name))) continue
      if (first !== undefined && !isDeepStrictEqual(first, second)) refuse({ state, path }, name, TWO_VALUES)
      changes.set(name, second)
    }
    const { constraints, lock, associations, data } = known.state
    known.state = {
      ...known.state,
      changes,
      // A lock is judged by the version of the changeset that asked for it.
      data: state.lock && !lock ? state.data : data,
      lock: lock ?? state.lock,
      constraints: [...constraints, ...state.constraints],
      associations: new Map([...state.associations, ...associations]),
    }
    if (known.stored && stored) known.stored = Object.assign(copyRow(stored), known.stored)
    return known
  }

  #setKey(mention: Mention, column: string, source: Reference | null, stated: unknown): void {
    const { node, state } = mention
    const planned = source && plannedValue(source.node, source.column)
    const text = (value: unknown) => textOf(state.schema, column, value)
    const isContradicted = node.keys.has(column)
      ? node.keys.get(column)?.node !== source?.node
      : stated != null && text(stated) !== text(planned)
    if (isContradicted) refuse(mention, column, TWO_VALUES)
    node.keys.set(column, source)
  }

  #setParent(mention: Mention, { link, origin }: AssociationChange, source: Reference | null): void {
    const { changes, data, isBare } = mention.state
    const stated = changes.get(link.ownKey) ?? (origin === 'nested' && isBare ? own(data, link.ownKey) : undefined)
    this.#setKey(mention, link.ownKey, source, stated)
  }

  #setOwner({ parent, name, change, wasLoaded }: Child, mention: Mention): void {
    const { node, state } = mention
    const { link, origin } = change
    const source = { node: parent.node, column: link.ownKey }
    // A client does not get to choose the parent, and a new row may hold a stand-in for it.
    this.#setKey(
      mention,
      link.targetKey,
      source,
      node.stored && origin !== 'cast' ? state.changes.get(link.targetKey) : undefined,
    )
    if (!node.stored) return
    const text = (value: unknown) => textOf(link.target, link.targetKey, value)
    const held = own(node.stored, link.targetKey)
    if (wasLoaded || (parent.node.stored && text(held) === text(own(parent.node.stored, link.ownKey)))) {
      node.within.set(link.targetKey, source)
      return
    }
    const from = this.#moves.letGo.get(seatOf(link, keyOf(link.target, node.stored)))
    if (from) node.within.set(link.targetKey, { value: own(from.parent, link.ownKey) ?? held })
    // A copy of a parent has the original's children inside it. It must not take them away unasked.
    else if (origin === 'nested' && held !== null) refuse(mention, BASE, NOT_LET_GO)
    else if (held !== null && wasRemoved(parent.state.data, name, link, state.data))
      throw new Refused(mention, goneMeanwhile(state))
  }

  #addLink({ parent, name, change: { link }, wasLoaded }: Child, target: Node): void {
    const { schema, from, to } = link.through as NonNullable<typeof link.through>
    if (!this.#links.add(link, parent.node, target, wasLoaded)) return
    // A row that was looked up may turn out to be a preloaded one, with its key spelt in another way.
    const key = target.stored && keyOf(link.target, target.stored)
    const isUnlinked = (removal: Removal) =>
      removal.parent === parent.node && removal.link === link && keyOf(link.target, removal.row) === key
    const index =
      wasLoaded || !key || key === keyOf(link.target, target.state.data) ? -1 : this.#removals.findIndex(isUnlinked)
    if (index !== -1) this.#removals.splice(index, 1)
    if (wasLoaded || index !== -1) return
    const keys = new Map([
      [from, { node: parent.node, column: link.ownKey }],
      [to, { node: target, column: link.targetKey }],
    ])
    const path = joinPath(parent.path, name)
    const node = { state: emptyState(schema, {}), path, isLink: true, stored: undefined, keys, within: new Map() }
    this.#nodes.push(node)
    this.#links.plan(node, link, parent.node, target)
  }

  /** A row that another parent takes has moved, and is not removed. */
  #stands({ action, link, row, path }: Removal): boolean {
    if (action === 'unlink') return true
    if (this.#seats.has(seatOf(link, keyOf(link.target, row)))) return false
    const node = this.#byIdentity.get(identityOf(link.target, row))
    if (ownsRows(link) && node?.stored && (node.keys.has(link.targetKey) || node.state.changes.has(link.targetKey)))
      return false
    if (node?.stored && action === 'delete')
      refuse({ path, state: emptyState(link.target, row) }, BASE, KEPT_AND_DELETED)
    return true
  }
}

/** Throws `Refused` if the changeset contradicts itself, or names a row that is gone. */
export function planTree(
  gateway: Gateway,
  state: ChangeState,
  action: 'insert' | 'update',
  options: CallOptions,
): Promise<Tree> {
  return new Planner(gateway, state, options).plan(state, action)
}
