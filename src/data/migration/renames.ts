import { quote } from '../sql/sql.ts'

type Rename = [from: string, to: string]

function statementsFor([from, to]: Rename): { up: string; down: string } {
  const [table = '', column] = from.split('.')
  const statement = (old: string, name: string) =>
    column === undefined
      ? `alter table ${quote(old)} rename to ${quote(name)}`
      : `alter table ${quote(table)} rename column ${quote(old)} to ${quote(name)}`
  return { up: statement(column ?? table, to), down: statement(to, column ?? table) }
}

/** The whole name that `from` gets: a column's keeps its table. */
const pathAfter = (from: string, to: string) => from.slice(0, from.indexOf('.') + 1) + to

/**
 * Tables come first, since their columns go by the new name. A name is given up before it is taken, so what is to be
 * dropped in favour of another steps aside, and `drop` comes back with those new names.
 */
export function renameSteps(
  rename: Readonly<Record<string, string>>,
  drop: readonly string[],
): Record<'up' | 'down' | 'drop', string[]> {
  const entries = Object.entries(rename)
  const aside = entries
    .map(([from, to]): Rename => [pathAfter(from, to), `${to}_dropped`])
    .filter(([taken]) => drop.includes(taken) && !Object.hasOwn(rename, taken))
  const waiting = new Map([...entries, ...aside].sort(([a], [b]) => Number(a.includes('.')) - Number(b.includes('.'))))
  const ordered: Rename[] = []
  for (const [first] of waiting) {
    const chain: Rename[] = []
    let name = first
    for (let to = waiting.get(name); to !== undefined; to = waiting.get(name)) {
      waiting.delete(name)
      chain.unshift([name, to])
      name = pathAfter(name, to)
    }
    // In a ring, one waits under another name.
    const last = name === first && chain.length > 1 ? chain.pop() : undefined
    if (last) ordered.push([first, 'being_renamed'], ...chain, [pathAfter(first, 'being_renamed'), last[1]])
    else ordered.push(...chain)
  }
  const steps = ordered.map(statementsFor)
  return {
    up: steps.map(({ up }) => up),
    down: steps.map(({ down }) => down).reverse(),
    drop: [
      ...drop.filter((name) => !aside.some(([taken]) => taken === name)),
      ...aside.map((step) => pathAfter(...step)),
    ],
  }
}
