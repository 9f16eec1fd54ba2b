// The SET list of an updateAll or an upsert: values, and expressions of the rows that are involved.
import type { Cipher } from '../encryption/cipher.ts'
import { asTest } from '../query/condition.ts'
import { conformed } from '../query/conversions.ts'
import type { Subject } from '../query/expression.ts'
import { isJsonPart, jsonText } from '../query/json.ts'
import { commonType, isIntegral, isNumeric, isZoneless } from '../query/kinds.ts'
import { type Plan, resolve } from '../query/plan.ts'
import { refsOf } from '../query/query.ts'
import { badQuery, ofOneRow, Term } from '../query/term.ts'
import { isSecret } from '../schema/field.ts'
import type { Row } from '../schema/infer.ts'
import { type ColumnSpec, columnOf, type Schema } from '../schema/schema.ts'
import { Parameter, quote, raw, Sql, sql } from '../sql/sql.ts'
import { checkedText } from './column-text.ts'

/** For each field a value, a fragment, an expression, or a callback that builds one from these `Rows`. */
export type Changes<S extends Schema, Rows extends unknown[]> = {
  [K in keyof Row<S>]?: Row<S>[K] | Sql | Term<Row<S>[K] | null> | ((...rows: Rows) => Term<Row<S>[K] | null> | Sql)
}

/** Calls back with a row of each plan. */
function built(plans: readonly Plan[], callback: unknown, action: string): Subject {
  const rows = plans.map(refsOf)
  const given = (callback as (...rows: object[]) => unknown)(...rows.map(({ row }) => row))
  if (!(given instanceof Term || given instanceof Sql))
    throw badQuery(`${action} must give an expression or sql\`…\`. For a query, write expr.value(query).`)
  const subject = ofOneRow(resolve(plans[0] as Plan, given), action)
  return { ...subject, sql: rows.reduce((text, { bind }) => bind(text), subject.sql) }
}

export function builtTest(plans: readonly Plan[], test: unknown, action: string): Sql {
  return asTest(built(plans, typeof test === 'function' ? test : () => test, action)).sql
}

function assigned(name: string, { type }: ColumnSpec, given: Subject): Sql {
  if ((type.plain === undefined) !== (given.type?.plain === undefined))
    throw badQuery(`The database can neither encrypt nor decrypt the new value of "${name}". Give it as a value.`)
  if (isJsonPart(given) && type.sql !== 'jsonb' && !type.item) {
    // What does not spell a value of the column is then an error. A cast to a length or a scale would cut it short.
    const target = type.enumType
      ? type.storedAs
      : type.sql.replace(/^varchar.*/, 'text').replace(/^numeric.*/, 'numeric')
    const value = sql`${jsonText(given).sql}::${raw(target as string)}`
    return isZoneless(type) ? sql`${value} at time zone 'UTC'` : value
  }
  if (given.type && isNumeric(given.type) && isNumeric(type)) {
    if (isIntegral(type) && !isIntegral(given.type))
      throw badQuery(
        `"${name}" holds whole numbers, and its new value may have a fraction. Use round(), or cast('integer').`,
      )
  } else commonType(type, given.type, `Setting "${name}"`)
  return conformed(given, type).sql
}

/** `plans` are those of the rows that a callback is given, and are only asked for if there is one. */
export function assignment(
  schema: Schema,
  name: string,
  value: unknown,
  cipher: Cipher,
  plans: (schema: Schema) => Plan[],
): Sql {
  const spec = columnOf(schema, name)
  let text: Sql | Parameter
  if (value instanceof Sql) text = assigned(name, spec, { name, sql: value })
  else if (typeof value === 'function' || value instanceof Term) {
    const callback = value instanceof Term ? () => value : value
    text = assigned(name, spec, built(plans(schema), callback, `The new value of "${name}"`))
  } else {
    const checked = checkedText(spec, value, cipher, () => `"${name}"`)
    text = new Parameter(checked, isSecret(spec))
  }
  return sql`${raw(quote(spec.column))} = ${text}`
}
