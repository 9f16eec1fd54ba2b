// Changes what a plan selects.
import { lookUp } from '../schema/schema.ts'
import { type Expression, selecting } from './expression.ts'
import { ownerOf, type Plan } from './plan.ts'
import { badQuery } from './term.ts'

type Picks = readonly (readonly [name: string, column: Expression])[]

/** PostgreSQL would cut the name short in silence, and the row would lack it. */
export function checkSelectedName(name: string): void {
  if (name.length > 20 && Buffer.byteLength(name) > 63)
    throw badQuery(`The name "${name}" is longer than 63 bytes. Select it under a shorter one.`)
}

function checkPicks(picks: Picks, action: string): void {
  if (picks.length === 0) throw badQuery(`${action} needs at least one field.`)
  for (const [name] of picks) checkSelectedName(name)
}

export function withSelection(plan: Plan, picks: Picks): Plan {
  checkPicks(picks, 'select()')
  // Those that came with a subquery's rows go with them.
  const preloads = plan.schema || plan.combined ? plan.preloads : new Map()
  return { ...plan, preloads, selection: selecting(new Map(picks)) }
}

export function refuseTakenName(plan: Plan, name: string): void {
  if (plan.selection.columns.has(name) || ownerOf(plan)?.associations.has(name))
    throw badQuery(`The rows already have a field or an association called "${name}". Choose another name.`)
}

export function withMoreSelected(plan: Plan, picks: Picks): Plan {
  checkPicks(picks, 'selectAlso()')
  for (const [name] of picks) refuseTakenName(plan, name)
  return { ...plan, selection: selecting(new Map([...plan.selection.columns, ...picks]), ownerOf(plan)) }
}

export function withoutSelected(plan: Plan, names: readonly string[]): Plan {
  const { columns } = plan.selection
  for (const name of names) lookUp(columns, name, 'field', 'the selection')
  const left = [...columns].filter(([name]) => !names.includes(name))
  if (left.length === 0) throw badQuery('omit() must leave at least one field.')
  return { ...plan, selection: selecting(new Map(left), ownerOf(plan)) }
}
