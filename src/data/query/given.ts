import { isSecret } from '../schema/field.ts'
import { columnIn, columnOf, type Schema } from '../schema/schema.ts'
import { Parameter, quote, raw, type Sql, sql } from '../sql/sql.ts'
import { writeArray } from '../sql/wire.ts'
import { tableOf } from './plan.ts'

// Lists of values as a table to join, so that the database compares them as their columns do.

const TABLE = '"kilonova given"'

/** The number of each given row, from 1. */
export const GIVEN_PLACE: Sql = raw(`${TABLE}."kilonova place"`)

export const givenColumn = (index: number): Sql => raw(`${TABLE}."kilonova ${index}"`)

/** A list in the column's real type, which may be citext where the schema says text. */
function typedList(schema: Schema, name: string, texts: readonly (string | null)[]): Sql {
  const spec = columnOf(schema, name)
  const list = new Parameter(writeArray(texts, String), isSecret(spec))
  // The column may be narrower than the value: that is no match, and not an error.
  if (spec.type.sql === 'bigint' || spec.type.sql === 'integer') return sql`${list}::bigint[]`
  // The CASE takes a domain down to its base type, whose values need not pass the domain's checks.
  return sql`coalesce(${list}, array(select case when false then ${raw(quote(spec.column))} end from ${tableOf(schema)} limit 0))`
}

/** For a FROM clause. Each row has PostgreSQL's text for each of these columns of the schema. */
export function givenRows(
  schema: Schema,
  names: readonly string[],
  rows: readonly (readonly (string | null)[])[],
): Sql {
  const lists = names.map((name, index) =>
    typedList(
      schema,
      name,
      rows.map((row) => row[index] ?? null),
    ),
  )
  const columns = [...names.keys(), 'place'].map((index) => `"kilonova ${index}"`).join(', ')
  return sql`unnest(${sql.join(lists)}) with ordinality as ${raw(`${TABLE} (${columns})`)}`
}

/** That these columns of the schema's table equal the first columns of a given row. */
export function matchesGiven(schema: Schema, names: readonly string[]): Sql {
  const tests = names.map((name, index) => sql`${columnIn(schema, name)} = ${givenColumn(index)}`)
  return sql.join(tests, raw(' and '))
}
