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

/** Tables come first, since their columns go by the new name. A name is given up before it is taken. */
export function renameSteps(rename: Readonly<Record<string, string>>): Record<'up' | 'down', string[]> {
  const waiting = new Map(Object.entries(rename).sort(([a], [b]) => Number(a.includes('.')) - Number(b.includes('.'))))
  const ordered: Rename[] = []
  function place(from: string): void {
    const to = waiting.get(from)
    if (to === undefined) return
    waiting.delete(from)
    place(from.slice(0, from.indexOf('.') + 1) + to)
    ordered.push([from, to])
  }
  for (const from of waiting.keys()) place(from)
  const steps = ordered.map(statementsFor)
  return { up: steps.map(({ up }) => up), down: steps.map(({ down }) => down).reverse() }
}
