// The query that a preload's function is given stands for one parent's rows, also where it is used as a subquery.
import { type Link, linkOf } from '../schema/link.ts'
import { columnIn } from '../schema/schema.ts'
import { Sql, sql } from '../sql/sql.ts'
import { givenColumn } from './given.ts'
import { type Plan, planFor, tableOf, withWhere } from './plan.ts'
import { badQuery } from './term.ts'

const PARENT_KEY = givenColumn(0)

/** That a row of the link's target belongs to the parent with this key. */
function linkedTo({ target, targetKey, through }: Link, parentKey: Sql): Sql {
  const key = columnIn(target, targetKey)
  if (!through) return sql`${key} = ${parentKey}`
  const [from, to] = [through.from, through.to].map((name) => columnIn(through.schema, name, 'kilonova own'))
  return sql`${key} in (select ${to} from ${tableOf(through.schema)} as "kilonova own" where ${from} = ${parentKey})`
}

/** The parent's rows, each as often as a preload has it. */
export function rowsOf(link: Link, parentKey: Sql): Plan {
  const { target, targetKey, through } = link
  const plan = planFor(target)
  if (!through) return withWhere(plan, linkedTo(link, parentKey))
  const [from, to] = [through.from, through.to].map((name) => columnIn(through.schema, name, 'kilonova own'))
  // It selects nothing, so that a fragment's names mean the target's columns.
  const links = sql`select from ${tableOf(through.schema)} as "kilonova own" where ${from} = ${parentKey} and ${to} = ${columnIn(target, targetKey)}`
  return { ...plan, joins: [sql` cross join lateral (${links}) as "kilonova links"`] }
}

/** Only subqueries keep the condition. For the query itself, the preload has quicker ways. */
export function refined(link: Link, plan: Plan, refine: (plan: Plan) => Plan): Plan {
  const test = linkedTo(link, PARENT_KEY)
  const result = refine(plan.schema === link.target ? withWhere(plan, test) : plan)
  return { ...result, where: result.where.filter((other) => other !== test) }
}

/** Whether the query may have taken in rows that the link does not lead to, and finds the parent's by itself. */
export const reachesBeyond = (plan: Plan): boolean => plan.hasCombined && Sql.holds(plan.source, PARENT_KEY)

/** A preload goes by the row's key. Another field under that name would give it another row's children. */
export function refuseOtherKey(plan: Plan, association: string): void {
  const { schema, columns, selection, paths } = plan
  if (!schema || selection === planFor(schema).selection) return
  const { ownKey } = linkOf(schema, association)
  const selected = selection.columns.get(ownKey)?.sql
  const [name = ownKey] = [...columns].find(([, column]) => column.sql === selected) ?? []
  const isEqual = (path: string) => {
    const link = path.includes('.') ? undefined : linkOf(schema, path)
    return (
      link?.ownKey === ownKey &&
      name === (link.through ? `${path}_link.${link.through.from}` : `${path}.${link.targetKey}`)
    )
  }
  if (name === ownKey || [...(paths?.keys() ?? [])].some(isEqual)) return
  throw badQuery(
    `To preload "${association}", the rows need their own "${ownKey}", and theirs is "${name}". Select that under another name.`,
  )
}

export function namesParent({ source, joins, where, having, orderBy, selection }: Plan): boolean {
  const parts = [source, selection.list, ...joins, ...where, ...having, ...orderBy.map(({ by }) => by.sql)]
  return parts.some((part) => Sql.holds(part, PARENT_KEY))
}
