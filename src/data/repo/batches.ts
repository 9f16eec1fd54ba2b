// Turns the rows of an insertAll into statements that keep their order.
import { KilonovaError, kindOf } from '../../base/error.ts'
import { own } from '../changeset/state.ts'
import type { DataRow } from '../driver/driver.ts'
import type { Cipher } from '../encryption/cipher.ts'
import { tableOf } from '../query/plan.ts'
import { isSecret } from '../schema/field.ts'
import { resolveThunk } from '../schema/link.ts'
import { type ColumnSpec, fieldOf, type Schema } from '../schema/schema.ts'
import { Parameter, quote, raw, Sql, sql } from '../sql/sql.ts'
import { checkedText } from './column-text.ts'
import type { CallOptions, Gateway } from './gateway.ts'
import { refuseInnerRows } from './unsaved.ts'
import { initialValue, insertSql } from './write-row.ts'

/** Characters of JSON that go in one statement. It bounds memory on both sides, whatever the number of rows. */
const FIRST_BATCH = 2_000_000
/** Where that is not enough, the rest go in parts that a socket takes at once. */
const LATER_BATCH = 250_000
/** A foreign key is checked after each statement, so rows that may refer to each other stay together while they can. */
const LARGEST_BATCH = 100_000_000

/** The protocol allows 65,535 in a statement. */
export const MAX_PARAMETERS = 60_000

const refersToItself = ({ columns, table }: Schema) =>
  [...columns].some(([name, { reference }]) => reference && resolveThunk(reference.target, name).table === table)

/**
 * A row of the table's type with null in each column. A null row would not do: the columns that the JSON leaves out would
 * be checked against their domains. The empty subquery gives the type, which a cast would miss for a table called "line".
 */
function blankRow(table: Sql): Sql {
  return sql`(select "blank row" from unnest(array[(select "whole row" from ${table} as "whole row" limit 0)]) as "blank row")`
}

interface Column {
  readonly name: string
  readonly spec: ColumnSpec
  /** Whether some rows leave it to the database, and others do not. */
  readonly isMixed: boolean
  /** PostgreSQL's text for a row's value, or `undefined` to leave it to the database. */
  textIn(row: DataRow, index: number): string | null | undefined
}

/** The columns that any row has a value for. */
function columnsOf(schema: Schema, rows: readonly DataRow[], generated: readonly string[], cipher: Cipher): Column[] {
  const now = new Date()
  return [...schema.columns].flatMap(([name, spec]) => {
    const isGiven = (row: DataRow) => row != null && own(row, name) !== undefined
    const hasOwnDefault = spec.stamp !== undefined || (spec.default !== undefined && !(spec.default instanceof Sql))
    if (generated.includes(name) || !(hasOwnDefault || rows.some(isGiven))) return []
    const gap = spec.nullable && spec.default === undefined && !spec.filled && !schema.options.view ? null : undefined
    const stamp = spec.stamp && now.toISOString()
    function textIn(row: DataRow, index: number): string | null | undefined {
      let value = own(row, name)
      if (value === undefined && stamp) return stamp
      if (value === undefined) value = hasOwnDefault ? initialValue(spec, now) : gap
      return value === undefined ? value : checkedText(spec, value, cipher, () => `In row ${index}, "${name}"`)
    }
    return [{ name, spec, textIn, isMixed: !hasOwnDefault && gap === undefined && !rows.every(isGiven) }]
  })
}

function checkRow(schema: Schema, row: DataRow, index: number): void {
  if (typeof row !== 'object' || row === null)
    throw new KilonovaError('KN_BAD_VALUE', `Row ${index} is ${kindOf(row)}, not an object.`)
  for (const name in row) {
    if (schema.associations.has(name)) refuseInnerRows(schema, row)
    else fieldOf(schema, name)
  }
}

/** Each batch travels as one JSON parameter, so the limit on parameters does not apply and the SQL never varies. */
function* asJson(schema: Schema, rows: readonly DataRow[], columns: readonly Column[]): Generator<Sql> {
  const [table, list] = [tableOf(schema), columns.map(({ spec }) => quote(spec.column)).join(', ')]
  const start = sql`insert into ${table} ${raw(list && `(${list})`)} select ${raw(list)}`
  const hidden = [...schema.columns.values()].some(isSecret)
  const keyed = columns.map((column) => ({ column, key: `,${JSON.stringify(column.spec.column)}:` }))
  let size = refersToItself(schema) ? LARGEST_BATCH : FIRST_BATCH
  let batch = ''
  for (const [index, row] of rows.entries()) {
    checkRow(schema, row, index)
    let json = ''
    for (const { column, key } of keyed) {
      const text = column.textIn(row, index) ?? null
      json += key + (text !== null && column.spec.type.sql === 'jsonb' ? text : JSON.stringify(text))
    }
    batch += `,{${json.slice(1)}}`
    if (batch.length < size && index < rows.length - 1) continue
    const given = new Parameter(`[${batch.slice(1)}]`, hidden)
    batch = ''
    size = LATER_BATCH
    yield sql`${start} from json_populate_recordset(${blankRow(table)}, ${given})`
  }
}

/** As a single insert is sent. Only this way can leave a column to the database in some rows. */
function* asValues(schema: Schema, rows: readonly DataRow[], columns: readonly Column[]): Generator<Sql> {
  let batch: Map<string, Parameter>[] = []
  let size = 0
  for (const [index, row] of rows.entries()) {
    checkRow(schema, row, index)
    const values = new Map<string, Parameter>()
    for (const { name, spec, textIn } of columns) {
      const text = textIn(row, index)
      if (text !== undefined) values.set(name, new Parameter(text, isSecret(spec)))
      size += text?.length ?? 0
    }
    const isFull = batch.push(values) * columns.length >= MAX_PARAMETERS || size >= LARGEST_BATCH
    if (!isFull && index < rows.length - 1) continue
    yield insertSql(schema, batch)
    batch = []
    size = 0
  }
}

/** Up to so many values, a VALUES list is as quick as JSON. */
const FEW_VALUES = 2000

/** JSON takes the table's row type, so the role must be able to read it, and it passes into a JSON column unparsed. */
async function takesJson(gateway: Gateway, { quoted }: Schema, columns: readonly Column[], options?: CallOptions) {
  const { rows } = await gateway.run(
    sql`select attname as name, typoutput in ('json_out'::regproc, 'jsonb_out'::regproc) as json
      from pg_attribute join pg_type on pg_type.oid = atttypid
      where attrelid = to_regclass(${quoted}) and has_table_privilege(attrelid, 'select')`,
    options,
  )
  const isJson = new Map(rows.map(({ name, json }) => [name, json]))
  return columns.every(({ spec }) => isJson.get(spec.column) === (spec.type.sql === 'jsonb'))
}

/** Calls `write` with the statements: at once, unless the database must be asked about the table. */
export function withBatches<T>(
  gateway: Gateway,
  schema: Schema,
  { rows, generated }: { rows: readonly DataRow[]; generated: readonly string[] },
  options: CallOptions | undefined,
  write: (statements: Generator<Sql>) => Promise<T>,
): Promise<T> {
  const columns = columnsOf(schema, rows, generated, gateway.cipher)
  if (rows.length * (columns.length || 1) <= FEW_VALUES || columns.some(({ isMixed }) => isMixed))
    return write(asValues(schema, rows, columns))
  return gateway.unbroken(async () =>
    write(((await takesJson(gateway, schema, columns, options)) ? asJson : asValues)(schema, rows, columns)),
  )
}
