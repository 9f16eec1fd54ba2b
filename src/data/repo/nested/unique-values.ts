import { own } from '../../changeset/state.ts'
import { uniqueColumnsOf } from '../../schema/constraints.ts'
import { type Node, plannedValue, textOf } from './tree.ts'

function valuesOf({ state: { schema } }: Node, valueIn: (column: string) => unknown): string[] {
  return uniqueColumnsOf(schema).flatMap((columns) => {
    const texts = columns.map((column) => textOf(schema, column, valueIn(column)))
    return texts.includes(null) ? [] : [JSON.stringify([schema.table, columns, texts])]
  })
}

/** Gives the other rows among `nodes` that now hold a unique value which a row is to get. */
export function holdersAmong(nodes: Iterable<Node>): (node: Node) => Node[] {
  const holders = new Map<string, Node>()
  for (const node of nodes)
    if (node.stored)
      for (const value of valuesOf(node, (column) => own(node.stored ?? {}, column))) holders.set(value, node)
  if (holders.size === 0) return () => []
  return (node) =>
    valuesOf(node, (column) => plannedValue(node, column))
      .flatMap((value) => holders.get(value) ?? [])
      .filter((holder) => holder !== node)
}

/** Puts each row after those whose unique values it takes over, as when positions shift. A swap has no such order. */
export function freeingFirst(nodes: readonly Node[]): Node[] {
  const holdersOf = holdersAmong(nodes)
  const [seen, ordered] = [new Set<Node>(), new Set<Node>()]
  // Not recursive, since the chain is as long as the list.
  const stack = nodes.toReversed()
  for (let node = stack.pop(); node; node = stack.pop()) {
    if (seen.has(node)) ordered.add(node)
    else {
      seen.add(node)
      stack.push(node, ...holdersOf(node).filter((holder) => !seen.has(holder)))
    }
  }
  return [...ordered]
}
