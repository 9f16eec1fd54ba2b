// WITH RECURSIVE: each row that is found leads to more.

import { checkOptions, wholeNumber } from '../../base/options.ts'
import type { FieldType } from '../schema/field-type.ts'
import { lookUp } from '../schema/schema.ts'
import { quote, raw, type Sql, sql } from '../sql/sql.ts'
import { combinedPlan, commonColumns, commonSchema, schemaOfRows, selectingAs, selectsField } from './combine.ts'
import { refuseEncrypted } from './encrypted.ts'
import { columnsUnder, type Expression, selecting, tallyType } from './expression.ts'
import { citextOf, isIntegral, kindOfType } from './kinds.ts'
import { FOUND } from './outer.ts'
import { checkSelectedName, refuseTakenName } from './picks.ts'
import { ownerOf, type Plan, planOver, refuseEncryptedRepeats } from './plan.ts'
import { subquerySql } from './subquery.ts'
import { badQuery } from './term.ts'

export interface RecursiveOptions<Name extends string = string, Depth extends string = string> {
  /** Adds a field of this name: 0 for the first rows, and one more with each step. */
  depthAs?: Depth
  /** The most steps to take. */
  maxDepth?: number
  /** The fields that tell a cycle: a path ends before it comes back to the same values. Default: the primary key. */
  cycleBy?: Name | readonly Name[]
  /** Gives each row once, however many paths lead to it. That also ends cycles. */
  distinct?: boolean
}

const [NEXT, DEPTH, PATH] = ['kilonova next', 'kilonova depth', 'kilonova path']
const ACTION = 'recursive()'

/** The plan of a row that was found, for the step to refer to. */
export function foundRow(start: Plan): Plan {
  const { columns } = start.selection
  const combined = { by: ACTION, schema: schemaOfRows(start) }
  return { ...planOver(raw(''), columns), columns: columnsUnder(FOUND, columns), combined }
}

/** PostgreSQL wants exactly the same type from both queries, down to the length of a varchar. */
function widest(type: FieldType | undefined): string {
  if (!type) return ''
  const kind = kindOfType(type)
  if (kind === 'number') return isIntegral(type) ? '::bigint' : '::float8'
  if (kind === 'decimal' || kind === 'bigint') return '::numeric'
  if (type.enumType || citextOf(type)) return `::${citextOf(type) ?? type.storedAs}`
  return kind === 'text' ? '::text' : ''
}

function cycleKey(
  start: Plan,
  step: Plan,
  { cycleBy, distinct, depthAs, maxDepth }: RecursiveOptions,
): readonly string[] {
  if (distinct && (cycleBy !== undefined || depthAs !== undefined))
    throw badQuery('With distinct, a row has no one path, and so no depthAs or cycleBy. Leave them out, or distinct.')
  if (distinct) return []
  const primaryKey = (ownerOf(start) === ownerOf(step) && ownerOf(start)?.primaryKey) || []
  const usual = primaryKey.every((name) => selectsField(start, name) && selectsField(step, name)) ? primaryKey : []
  const key = cycleBy === undefined ? usual : [cycleBy].flat()
  for (const name of key)
    refuseEncrypted({ ...lookUp(start.selection.columns, name, 'field', 'the selection'), name }, 'compare')
  if (key.length > 0 || maxDepth !== undefined) return key
  throw badQuery('These rows have no primary key, so recursive() might never end. Give cycleBy, maxDepth or distinct.')
}

/** `bind` ties what `step` says of the found row to it. */
export function recursive(start: Plan, step: Plan, bind: (fragment: Sql) => Sql, options: RecursiveOptions): Plan {
  checkOptions(ACTION, options, ['depthAs', 'maxDepth', 'cycleBy', 'distinct'])
  const { depthAs, maxDepth, distinct } = options
  if (distinct !== undefined && typeof distinct !== 'boolean') throw badQuery('distinct must be true or false.')
  const [columns, schema] = [commonColumns(start, step, ACTION), commonSchema(start, step)]
  if (distinct) [start, step].forEach(refuseEncryptedRepeats)
  const key = cycleKey(start, step, options)
  const of = (table: string, name: string) => raw(`${quote(table)}.${quote(name)}`)

  const isStored = (name: string) => schema?.columns.has(name) && selectsField(start, name) && selectsField(step, name)
  const value = (name: string) => sql`${of(NEXT, name)}${raw(isStored(name) ? '' : widest(columns.get(name)?.type))}`
  const place = sql`row(${sql.join(key.map(value))})::text`
  const kept = [...columns.keys()].map((name) => ({ name, first: value(name), later: value(name) }))
  const tests = [raw('true')]
  if (depthAs !== undefined || maxDepth !== undefined)
    kept.push({ name: DEPTH, first: raw('0'), later: sql`${of(FOUND, DEPTH)} + 1` })
  if (maxDepth !== undefined) tests.push(sql`${of(FOUND, DEPTH)} < ${wholeNumber('maxDepth', maxDepth, 0)}::bigint`)
  if (key.length > 0) {
    kept.push({ name: PATH, first: sql`array[${place}]`, later: sql`${of(FOUND, PATH)} || ${place}` })
    tests.push(sql`${place} <> all(${of(FOUND, PATH)})`)
  }

  const shown = new Map<string, Expression>(columnsUnder(FOUND, columns))
  if (depthAs !== undefined) {
    checkSelectedName(depthAs)
    refuseTakenName(start, depthAs)
    shown.set(depthAs, { sql: of(FOUND, DEPTH), type: tallyType })
  }
  const [found, next] = [raw(quote(FOUND)), raw(quote(NEXT))]
  const names = raw(kept.map(({ name }) => quote(name)).join(', '))
  const first = sql`select ${sql.join(kept.map(({ first }) => first))} from ${subquerySql(selectingAs(start, columns))} as ${next}`
  const steps = sql`${found}, lateral ${bind(subquerySql(selectingAs(step, columns)))} as ${next} where ${sql.join(tests, raw(' and '))}`
  const later = sql`select ${sql.join(kept.map(({ later }) => later))} from ${steps}`
  const body = sql`${first} ${raw(distinct ? 'union' : 'union all')} ${later}`
  const select = sql`select ${raw(distinct && maxDepth !== undefined ? 'distinct ' : '')}${selecting(shown).list} from ${found}`
  return combinedPlan(sql`(with recursive ${found} (${names}) as (${body}) ${select})`, shown, ACTION, schema)
}
