// How a subquery refers to the row of a query around it, whatever the two call their tables.
import { quote, raw, Sql, sql } from '../sql/sql.ts'
import type { Plan } from './plan.ts'
import { badQuery } from './term.ts'

/** The table of a recursive query's rows so far. */
export const FOUND = 'kilonova found'

export const textOf = (fragment: Sql): string => Sql.render(fragment, () => '$')

/** A column of the row that a callback was given, until the query that made the call takes the result in. */
export class OuterColumn extends Sql {
  readonly owner: object
  readonly column: Sql

  constructor(owner: object, column: Sql) {
    // One that was kept past its callback is never bound, and this is what PostgreSQL then complains of.
    super(['"a row that was used outside its callback".value'])
    this.owner = owner
    this.column = column
  }
}

const NOT_AN_ALIAS =
  'where|join|inner|left|right|full|cross|natural|on|using|group|having|order|limit|offset|union|intersect|except|window|for|tablesample'

/** Whether the text of one SELECT, without its subqueries, has a table that goes by this quoted name. */
function declares(text: string, table: string): boolean {
  const name = table.slice(1, -1).replace(/[$()*+.?[\\\]^{|}]/g, '\\$&')
  const named = `(?<![\\w"])(?:"${name}"|${name})\\s*(?:$|,|\\b(?:${NOT_AN_ALIAS})\\b)`
  return new RegExp(`\\bselect\\b.*?\\bfrom\\b(?:(?!\\b(?:where|group|having|order)\\b).)*?${named}`, 'is').test(text)
}

/** Our own subqueries get round a table that hides the outer row's. In the app's fragments, it can only be refused. */
function refuseHidden(fragment: Sql, owner: object): void {
  const tables: string[] = []
  const marked = Sql.replace(fragment, (part) =>
    part instanceof OuterColumn && part.owner === owner
      ? raw(`\0${tables.push(tableIn(part.column) ?? '') - 1}\0`)
      : undefined,
  )
  const open = [{ text: '', used: new Set<string>() }]
  for (const token of textOf(marked)
    .replace(/'[^']*'|--.*/g, ' ')
    .split(/("[^"]*"|[()]|\0\d+\0)/)) {
    if (token === '(') open.push({ text: '', used: new Set() })
    const inner = open.at(-1) as (typeof open)[number]
    if (token.startsWith('\0')) for (const { used } of open) used.add(tables[Number(token.slice(1, -1))] as string)
    else if (token === ')' && open.length > 1) {
      open.pop()
      // Such as a join in parentheses.
      if (!/\bselect\b/i.test(inner.text)) (open.at(-1) as typeof inner).text += ` ${inner.text} `
    }
    if (token !== '(' && token !== ')') inner.text += token
    const hidden = token === ')' && [...inner.used].find((table) => declares(inner.text, table))
    if (hidden)
      throw badQuery(
        `A fragment reads from ${hidden}, which hides the outer row's table. Give it another name there: from ${hidden} as other.`,
      )
  }
}

/** The call of an aggregate, until a callback's result is taken in. */
export class AggregateCall extends Sql {
  constructor(call: Sql) {
    super([], [call])
  }
}

/** SQL gives such an aggregate to the outer query, which then has one row. */
function refuseOuterAggregates(fragment: Sql, owner: object): void {
  Sql.replace(fragment, (call) => {
    if (!(call instanceof AggregateCall)) return undefined
    const owners: object[] = []
    Sql.replace(call, (part) => void (part instanceof OuterColumn && owners.push(part.owner)))
    if (owners.length === 0 || owners.includes(owner)) return undefined
    throw badQuery(
      "An aggregate in a subquery needs a field of the subquery's own, and this is of the outer row alone.",
    )
  })
}

export function bind(fragment: Sql, owner: object): Sql {
  refuseOuterAggregates(fragment, owner)
  if (/\bselect\b/i.test(textOf(fragment))) refuseHidden(sql`(${fragment})`, owner)
  return Sql.replace(fragment, (part) =>
    part instanceof OuterColumn && part.owner === owner ? part.column : undefined,
  )
}

/** A name that nothing in `fragment` has taken. It is the same for the same query, which can thus be prepared. */
export function freshName(stem: string, fragment: Sql): Sql {
  const text = textOf(fragment)
  let number = 1
  while (text.includes(`"kilonova ${stem} ${number}"`)) number++
  return raw(`"kilonova ${stem} ${number}"`)
}

const tableIn = (column: Sql) => /^"(?:[^"]|"")*"/.exec(textOf(column))?.[0]

/**
 * Where `select` has a table of the same name as an outer row's, that row's columns are read before it, under another
 * name. To rename the table instead would make the app's own fragments mean the outer row.
 */
export function unshadowed(select: Sql, { columns: own, combined }: Plan): Sql {
  const hidden: OuterColumn[] = []
  let name: Sql | undefined
  const inner = Sql.replace(select, (part) => {
    if (!(part instanceof OuterColumn)) return undefined
    const table = tableIn(part.column)
    const isTaken = [...own.values()].some((column) => tableIn(column.sql) === table)
    if (!isTaken && !(combined && table === quote(FOUND))) return undefined
    name ??= freshName('outer', select)
    if (!hidden.includes(part)) hidden.push(part)
    return sql`${name}.${raw(`"${hidden.indexOf(part)}"`)}`
  })
  if (!name) return select
  const columns = sql.join(hidden.map((column, index) => sql`${column} as ${raw(`"${index}"`)}`))
  return sql`select "kilonova inner".* from (select ${columns}) as ${name}, lateral (${inner}) as "kilonova inner"`
}
