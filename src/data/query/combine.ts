// UNION, INTERSECT and EXCEPT.
import type { Schema } from '../schema/schema.ts'
import { raw, type Sql, sql } from '../sql/sql.ts'
import { conformed } from './conversions.ts'
import { type Expression, type Expressions, selecting } from './expression.ts'
import { commonType } from './kinds.ts'
import { type Plan, planOver, refuseEncryptedRepeats, sourceSchemaOf } from './plan.ts'
import { refusePreloads, subquerySql } from './subquery.ts'
import { badQuery } from './term.ts'

const KEYWORDS = { union: 'union', unionAll: 'union all', intersect: 'intersect', except: 'except' }

export type SetOperation = keyof typeof KEYWORDS

/** The columns of rows that may come from either plan, matched by name. Their SQL is the first plan's. */
export function commonColumns(first: Plan, second: Plan, action: string): Expressions {
  for (const plan of [first, second]) {
    refusePreloads(plan, action)
    if (plan.lock) throw badQuery(`${action} cannot lock rows. Lock a query on the schema that looks for their keys.`)
  }
  const [ours, theirs] = [first.selection.columns, second.selection.columns]
  const odd = [...ours.keys(), ...theirs.keys()].find((name) => !ours.has(name) || !theirs.has(name))
  if (odd !== undefined)
    throw badQuery(`${action} needs both queries to select the same names, and only one has "${odd}".`)
  return new Map(
    [...ours].map(([name, one]) => {
      const other = theirs.get(name) as Expression
      const type = commonType(one.type, other.type, `"${name}" in ${action}`)
      return [
        name,
        {
          sql: one.sql,
          type,
          nullable: one.nullable || other.nullable,
          redacted: one.redacted || other.redacted,
          columnName: one.columnName,
        },
      ]
    }),
  )
}

/** Whether a plan selects one of its own fields under that field's name. */
export const selectsField = ({ selection, columns }: Plan, name: string): boolean =>
  columns.has(name) && selection.columns.get(name)?.sql === columns.get(name)?.sql

/** The schema that a plan's rows are of, unless it selects something else under the name of a field. */
export function schemaOfRows(plan: Plan): Schema | undefined {
  const schema = sourceSchemaOf(plan)
  const isTrue = (name: string) => !schema?.columns.has(name) || selectsField(plan, name)
  return [...plan.selection.columns.keys()].every(isTrue) ? schema : undefined
}

export function commonSchema(first: Plan, second: Plan): Schema | undefined {
  const schema = schemaOfRows(first)
  return schema === schemaOfRows(second) ? schema : undefined
}

/** Reads `rows`. Those of one schema keep its associations and its key. */
export function combinedPlan(rows: Sql, columns: Expressions, by: string, schema: Schema | undefined): Plan {
  const key = schema?.primaryKey.every((name) => columns.has(name)) ? schema.primaryKey : []
  const rest = [...columns].filter(
    ([name, { type }]) => type && type.sql !== 'jsonb' && !type.plain && !(key.length > 0 && schema?.columns.has(name)),
  )
  return {
    ...planOver(rows, columns, schema, schema?.name),
    combined: { by, schema },
    hasCombined: true,
    rowKey: [...key, ...rest.map(([name]) => name)],
  }
}

/** With its columns in the order and of the types of these. If they already are, it is the same plan, for `with` to find. */
export function selectingAs(plan: Plan, columns: Expressions): Plan {
  const own = [...plan.selection.columns.values()]
  const wanted = [...columns].map(
    ([name, { type }]) => [name, conformed(plan.selection.columns.get(name) as Expression, type)] as const,
  )
  return wanted.every(([, column], index) => column === own[index])
    ? plan
    : { ...plan, selection: selecting(new Map(wanted)) }
}

export function combined(first: Plan, operation: SetOperation, second: Plan): Plan {
  const action = `${operation}()`
  const columns = commonColumns(first, second, action)
  if (operation !== 'unionAll') [first, second].forEach(refuseEncryptedRepeats)
  const rows = sql`(${subquerySql(selectingAs(first, columns))} ${raw(KEYWORDS[operation])} ${subquerySql(selectingAs(second, columns))})`
  return combinedPlan(rows, columns, action, commonSchema(first, second))
}
