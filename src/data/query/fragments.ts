// What a selected fragment does with the rows, as far as its text tells.
import { Sql } from '../sql/sql.ts'
import type { Plan } from './plan.ts'

const QUOTED = /'[^']*'|"[^"]*"|--.*/g
const AGGREGATE =
  /\b(count|sum|avg|min|max|every|mode|corr|any_value|xmlagg|json_\w+agg|\w+_agg\w*|(bool|bit)_(and|or|xor)|(stddev|var|covar|regr|percentile)_\w+|stddev|variance)\s*\(/i
const WINDOW = /\bover\b/i

/** Without its strings and subqueries. */
function ownText(fragment: Sql): string {
  const open = ['']
  for (const part of Sql.render(fragment, () => '')
    .replace(QUOTED, '')
    .split(/([()])/)) {
    const closed = part === ')' && open.length > 1 ? (open.pop() ?? '') : undefined
    if (part === '(') open.push('')
    else
      open[open.length - 1] += closed === undefined ? part : /^\s*(select|with)\b/i.test(closed) ? ' ' : `(${closed})`
  }
  return open.join('(')
}

const fragmentsOf = ({ selection }: Plan) =>
  [...selection.columns.values()].flatMap((column) => (column.type ? [] : [ownText(column.sql)]))

export function hasWindow(plan: Plan): boolean {
  for (const { isWindow } of plan.selection.columns.values()) if (isWindow) return true
  return fragmentsOf(plan).some((text) => WINDOW.test(text))
}

export function hasAggregate(plan: Plan): boolean {
  for (const { isAggregate } of plan.selection.columns.values()) if (isAggregate) return true
  return plan.having.length > 0 || fragmentsOf(plan).some((text) => AGGREGATE.test(text) && !WINDOW.test(text))
}
