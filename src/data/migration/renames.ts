import { joinTable, quoteTable, splitTable } from '../schema/names.ts'
import { quote } from '../sql/sql.ts'
import { splitPath } from './paths.ts'

/** Both are whole paths. */
type Rename = [from: string, to: string]

export interface Renaming {
  readonly up: string[]
  readonly down: string[]
  readonly drop: string[]
  /** The tables that are renamed, or have a column that is, by their new names. */
  readonly tables: string[]
  /** What a path of before is called after. */
  follow(path: string): string
}

/** The tables before and after, and the schema of those that name none. */
export interface Places {
  readonly tables: readonly string[]
  readonly current: string
}

function tableSteps([from, to]: Rename, current: string): string[] {
  const [old, next] = [splitTable(from), splitTable(to)]
  const moved = quoteTable(joinTable({ ...next, name: old.name }))
  return [
    ...(old.namespace === next.namespace
      ? []
      : [`alter table ${quoteTable(from)} set schema ${quote(next.namespace ?? current)}`]),
    ...(old.name === next.name ? [] : [`alter table ${moved} rename to ${quote(next.name)}`]),
  ]
}

/** A name is given up before it is taken. In a ring, one waits under the name that `spare` gives. */
function inOrder(renames: readonly Rename[], spare: (path: string) => string): Rename[] {
  const waiting = new Map(renames)
  const ordered: Rename[] = []
  for (const [first] of waiting) {
    const chain: Rename[] = []
    let name = first
    for (let to = waiting.get(name); to !== undefined; to = waiting.get(name)) {
      waiting.delete(name)
      chain.unshift([name, to])
      name = to
    }
    const last = name === first && chain.length > 1 ? chain.pop() : undefined
    if (last) ordered.push([first, spare(first)], ...chain, [spare(first), last[1]])
    else ordered.push(...chain)
  }
  return ordered
}

/**
 * Tables come first, since their columns go by the new name. What is to be dropped in favour of another steps aside, and
 * `drop` comes back with those new names.
 */
export function renameSteps(
  rename: Readonly<Record<string, string>>,
  drop: readonly string[],
  { tables, current }: Places,
): Renaming {
  const split = (path: string) => splitPath(path, tables)
  const isTable = (path: string) => split(path).length === 1
  function sibling(path: string, name: string): string {
    return isTable(path) ? joinTable({ ...splitTable(path), name }) : `${split(path)[0]}.${name}`
  }
  function whole([from, to]: Rename): Rename {
    const isWhole = isTable(from) ? tables.includes(to) : to.startsWith(`${split(from)[0]}.`)
    return [from, isWhole ? to : sibling(from, to)]
  }
  const entries = Object.entries(rename).map(whole)
  const aside = entries
    .filter(([, taken]) => drop.includes(taken) && !Object.hasOwn(rename, taken))
    .map(([, taken]): Rename => [taken, `${taken}_dropped`])
  const steps = (ofTables: boolean) =>
    inOrder(
      [...entries, ...aside].filter(([from]) => isTable(from) === ofTables),
      (path) => sibling(path, 'being_renamed'),
    )
  function columnStep([from, to]: Rename): string {
    const [[table, old = ''], [, name = '']] = [split(from), split(to)]
    return `alter table ${quoteTable(table)} rename column ${quote(old)} to ${quote(name)}`
  }
  const undoing = (renames: Rename[]) => renames.map(([from, to]): Rename => [to, from]).reverse()
  const [ofTables, ofColumns] = [steps(true), steps(false)]
  const after = new Map(entries)
  return {
    up: [...ofTables.flatMap((step) => tableSteps(step, current)), ...ofColumns.map(columnStep)],
    down: [...undoing(ofColumns).map(columnStep), ...undoing(ofTables).flatMap((step) => tableSteps(step, current))],
    drop: [...drop.filter((name) => !aside.some(([taken]) => taken === name)), ...aside.map(([, to]) => to)],
    tables: entries.map(([, to]) => split(to)[0]),
    follow(path) {
      const [table, member] = split(path)
      const moved = (after.get(table) ?? table) + (member === undefined ? '' : `.${member}`)
      return member === undefined ? moved : (after.get(moved) ?? moved)
    },
  }
}
