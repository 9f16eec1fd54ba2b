import { isDeepStrictEqual } from 'node:util'
import { withValues } from '../../changeset/casting.ts'
import { type Data, emptyState, own } from '../../changeset/state.ts'
import type { DataRow } from '../../driver/driver.ts'
import { wholeRow } from '../../query/expression.ts'
import { GIVEN_PLACE, givenRows, matchesGiven } from '../../query/given.ts'
import { tableOf } from '../../query/plan.ts'
import { Invalid } from '../../schema/field-type.ts'
import { columnOf, type Schema } from '../../schema/schema.ts'
import { sql } from '../../sql/sql.ts'
import type { CallOptions, Gateway } from '../gateway.ts'
import { contradiction, keyTexts, type Node, refuse } from './tree.ts'

/** An enum's column is text, or else knows more members than its field. No other can hold what its field refuses. */
function couldBeStored(schema: Schema, row: Data): boolean {
  return schema.primaryKey.every((name) => {
    const { type } = columnOf(schema, name)
    return type.values || !((type.comparable ?? type).cast(own(row, name), 'UTC') instanceof Invalid)
  })
}

/** The stored row for each of these keys, as the database compares them, in one statement. */
export async function lookUpRows(
  gateway: Gateway,
  schema: Schema,
  keys: readonly Data[],
  options: CallOptions,
): Promise<Map<Data, DataRow>> {
  const asked = keys.filter((key) => couldBeStored(schema, key))
  const { list, load } = wholeRow(schema)
  const given = givenRows(
    schema,
    schema.primaryKey,
    asked.map((key) => keyTexts(schema, key)),
  )
  const { rows } = await gateway.run(
    sql`select ${GIVEN_PLACE}, ${list} from ${tableOf(schema)} join ${given} on ${matchesGiven(schema, schema.primaryKey)}`,
    options,
  )
  return new Map(
    rows.map(({ 'kilonova place': place, ...row }) => {
      load?.(row, gateway.cipher)
      return [asked[Number(place) - 1] as Data, row]
    }),
  )
}

const UNSEEN_EDIT = contradiction('differs from the stored row. Start the changeset from its parent as it was loaded')

/** With no original to compare a row with, its own edit cannot be told from someone else's. `link` is the column that ties it. */
export function refuseUnseenEdits(given: Pick<Node, 'path' | 'state'>, stored: Data, link: string): void {
  const { schema, data } = given.state
  for (const [name, { primaryKey }] of schema.columns) {
    if (primaryKey || name === link || isDeepStrictEqual(own(data, name), stored[name])) continue
    const { changes, errors } = withValues(emptyState(schema, stored), [[name, own(data, name)]])
    if (changes.size + errors.length > 0) refuse(given, name, UNSEEN_EDIT)
  }
}
