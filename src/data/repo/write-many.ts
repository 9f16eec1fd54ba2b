import { setImmediate as nextTurn } from 'node:timers/promises'
import { KilonovaError, kindOf } from '../../base/error.ts'
import { own } from '../changeset/state.ts'
import { DatabaseError, type DataRow, type Outcome } from '../driver/driver.ts'
import { type Plan, schemaOf, tableOf } from '../query/plan.ts'
import { targetRowsSql } from '../query/select.ts'
import { type FieldSpec, isSecret } from '../schema/field.ts'
import { Invalid } from '../schema/field-type.ts'
import { resolveThunk } from '../schema/link.ts'
import { columnOf, fieldOf, type Schema } from '../schema/schema.ts'
import { Parameter, quote, raw, Sql, sql } from '../sql/sql.ts'
import { type ConflictClause, forgetColumnsAfter, withConflictClause } from './conflict.ts'
import type { CallOptions, Session } from './session.ts'
import { atomically } from './transaction.ts'
import { refuseInnerRows } from './unsaved.ts'
import { type InsertOptions, initialValue, toColumnText } from './write-row.ts'

/** Characters of JSON that go in one statement. It bounds memory on both sides, whatever the number of rows. */
const FIRST_BATCH = 2_000_000
/** Where that is not enough, the rest go in parts that a socket takes at once. */
const LATER_BATCH = 250_000
/** A foreign key is checked after each statement, so rows that may refer to each other stay together while they can. */
const LARGEST_BATCH = 100_000_000

const refersToItself = ({ columns, table }: Schema) =>
  [...columns].some(([name, { reference }]) => reference && resolveThunk(reference.target, name).table === table)

function checkedText(spec: FieldSpec, value: unknown, describe: () => string): string | null {
  const text = toColumnText(spec, value)
  if (text instanceof Invalid)
    throw new KilonovaError('KN_BAD_VALUE', `${describe()} ${text.message}. Validate it first with cast().`)
  return text
}

/** Rows that give the same columns, as JSON objects. */
interface Batch {
  names: string
  json: string
}

/** A column that a row leaves to the database cannot be in its statement, so rows are grouped by the columns they give. */
function* batches(schema: Schema, rows: readonly DataRow[], generated: readonly string[]): Generator<Batch> {
  const now = new Date()
  const written = [...schema.columns].filter(([name]) => !generated.includes(name))
  const columns = written.map(([name, spec]) => ({
    name,
    spec,
    key: `,${JSON.stringify(name)}:`,
    listed: `, ${quote(name)}`,
    stamp: spec.stamp && JSON.stringify(now),
    // Filling the gaps in a column that only some rows give keeps the rows in one group, and so in order.
    gap:
      spec.nullable && spec.default === undefined && rows.some((row) => row?.[name] !== undefined) ? null : undefined,
  }))
  const open = new Map<string, Batch>()
  let size = refersToItself(schema) ? LARGEST_BATCH : FIRST_BATCH
  for (const [index, row] of rows.entries()) {
    if (typeof row !== 'object' || row === null)
      throw new KilonovaError('KN_BAD_VALUE', `Row ${index} is ${kindOf(row)}, not an object.`)
    for (const name in row) {
      if (schema.associations.has(name)) refuseInnerRows(schema, row)
      else fieldOf(schema, name)
    }
    let names = ''
    let json = ''
    for (const { name, spec, key, listed, stamp, gap } of columns) {
      let value = own(row, name)
      let encoded = value === undefined ? stamp : undefined
      if (encoded === undefined) {
        if (value === undefined) value = spec.default === undefined ? gap : initialValue(spec, now)
        if (value === undefined) continue
        const text = checkedText(spec, value, () => `In row ${index}, "${name}"`)
        encoded = text !== null && spec.type.sql === 'jsonb' ? text : JSON.stringify(text)
      }
      names += listed
      json += key + encoded
    }
    const batch = open.get(names) ?? { names, json: '' }
    batch.json += `,{${json.slice(1)}}`
    if (batch.json.length < size) open.set(names, batch)
    else {
      open.delete(names)
      size = LATER_BATCH
      yield batch
    }
  }
  yield* open.values()
}

/**
 * A row of the table's type with null in each column. A null row would not do: the columns that the JSON leaves out would
 * be checked against their domains. The empty subquery gives the type, which a cast would miss for a table called "line".
 */
function blankRow(table: Sql): Sql {
  return sql`(select "blank row" from unnest(array[(select "whole row" from ${table} as "whole row" limit 0)]) as "blank row")`
}

const NOTHING = raw('')

const isRowReplacedTwice = (error: unknown) =>
  error instanceof DatabaseError && error.sqlState === '21000' && /ON CONFLICT.*SQLSTATE 21000/.test(error.message)

function repeatedKey(schema: Schema): KilonovaError {
  return new KilonovaError(
    'KN_BAD_VALUE',
    `Two of the rows for ${schema.label} have the same onConflict target, so one would replace the other. Keep one row for each key, or use action: 'nothing'.`,
  )
}

export function insertAll(
  session: Session,
  schema: Schema,
  rows: readonly DataRow[],
  options?: InsertOptions,
): Promise<number> {
  if (!Array.isArray(rows))
    throw new KilonovaError('KN_BAD_VALUE', `insertAll() takes a list of rows, but got ${kindOf(rows)}.`)
  // The caller may go on to empty its list.
  const given = [...rows]
  return withConflictClause(session, schema, options, (clause) =>
    insertBatches(session, schema, given, clause, options),
  )
}

/** Each batch travels as one JSON parameter, so the limit on parameters does not apply and the SQL never varies. */
async function insertBatches(
  session: Session,
  schema: Schema,
  rows: readonly DataRow[],
  { sql: conflict, generated }: ConflictClause,
  options: InsertOptions | undefined,
): Promise<number> {
  const table = tableOf(schema)
  const hidden = [...schema.columns.values()].some(isSecret)
  const insert = ({ names, json }: Batch, returning = NOTHING) => {
    const list = names.slice(2)
    const source = sql`json_populate_recordset(${blankRow(table)}, ${new Parameter(`[${json.slice(1)}]`, hidden)})`
    return session
      .run(
        sql`insert into ${table} ${raw(list && `(${list})`)} select ${raw(list)} from ${source}${conflict}${returning}`,
        options,
      )
      .catch((error) => {
        forgetColumnsAfter(error, session, schema)
        throw isRowReplacedTwice(error) ? repeatedKey(schema) : error
      })
  }

  const pending = batches(schema, rows, generated)
  const [first, second] = [pending.next().value, pending.next().value]
  if (!second) return first ? (await insert(first)).count : 0

  // PostgreSQL notices a repeated key only within one statement. Between them, the keys of the written rows tell.
  const replaces = options?.onConflict && options.onConflict.action !== 'nothing'
  const key = replaces ? schema.primaryKey.map(quote).join(', ') : ''
  const written = new Set<unknown>()
  const insertOnce = async (batch: Batch) => {
    const outcome = await insert(batch, key ? raw(` returning row(${key})::text as key`) : NOTHING)
    for (const row of outcome.rows) {
      if (written.has(row.key)) throw repeatedKey(schema)
      written.add(row.key)
    }
    return outcome.count
  }
  const result = await atomically(session, async () => {
    let count = await insertOnce(first)
    for (let batch: Batch | undefined = second; batch; ) {
      // A turn later the statement is on its way, and the next one is made while the server works.
      const step: [number, Batch | undefined] = await Promise.all([
        insertOnce(batch),
        nextTurn().then(() => pending.next().value),
      ])
      count += step[0]
      batch = step[1]
    }
    return { ok: true, value: count }
  })
  if (result.ok) return result.value
  throw result.error
}

const countOf = ({ count }: Outcome) => count

export function updateAll(session: Session, plan: Plan, changes: DataRow, options?: CallOptions): Promise<number> {
  const schema = schemaOf(plan, 'updateAll()')
  const values = new Map(
    Object.getOwnPropertyNames(changes)
      .filter((name) => changes[name] !== undefined)
      .map((name) => [name, changes[name]]),
  )
  if (values.size === 0) throw new KilonovaError('KN_BAD_QUERY', 'updateAll() needs at least one field to change.')
  for (const [name, { stamp }] of schema.columns)
    if (stamp === 'update' && !values.has(name)) values.set(name, new Date())
  const list = [...values].map(([name, value]) => {
    const spec = columnOf(schema, name)
    return sql`${raw(quote(name))} = ${
      value instanceof Sql
        ? value
        : new Parameter(
            checkedText(spec, value, () => `"${name}"`),
            isSecret(spec),
          )
    }`
  })
  const statement = sql`update ${plan.source} set ${sql.join(list)}${targetRowsSql(plan, 'updateAll()')}`
  return session.run(statement, options).then(countOf)
}

export function deleteAll(session: Session, plan: Plan, options?: CallOptions): Promise<number> {
  return session.run(sql`delete from ${plan.source}${targetRowsSql(plan, 'deleteAll()')}`, options).then(countOf)
}
