import { setImmediate as nextTurn } from 'node:timers/promises'
import { KilonovaError, kindOf } from '../../base/error.ts'
import { valueOrThrow } from '../../base/result.ts'
import { withInherited } from '../changeset/inherited.ts'
import { DatabaseError, type DataRow, type Outcome } from '../driver/driver.ts'
import { type Plan, planFor, schemaOf } from '../query/plan.ts'
import { targetRowsSql } from '../query/select.ts'
import { quotedColumn, type Schema } from '../schema/schema.ts'
import { quote, raw, type Sql, sql } from '../sql/sql.ts'
import { withBatches } from './batches.ts'
import { assignment } from './changes.ts'
import { forgetColumnsAfter, withConflictClause } from './conflict.ts'
import { refuseWiping, returningSafely } from './encrypted-writes.ts'
import type { CallOptions, Gateway } from './gateway.ts'
import { loaded, type ReturningOptions, selectionFor } from './returning.ts'
import { atomically } from './transaction.ts'
import type { InsertOptions } from './write-row.ts'

type WriteOptions = CallOptions & ReturningOptions

/** How many rows, or with `returning` the rows. */
type Affected = number | DataRow[]

const NOTHING = raw('')
const KEY = 'kilonova key'

const isRowReplacedTwice = (error: unknown) =>
  error instanceof DatabaseError && error.sqlState === '21000' && /ON CONFLICT.*SQLSTATE 21000/.test(error.message)

function repeatedKey(schema: Schema): KilonovaError {
  return new KilonovaError(
    'KN_BAD_VALUE',
    `Two of the rows for ${schema.label} have the same onConflict target, so one would replace the other. Keep one row for each key, or use action: 'nothing'.`,
  )
}

export function insertAll(
  gateway: Gateway,
  schema: Schema,
  rows: readonly DataRow[],
  options?: InsertOptions & ReturningOptions,
): Promise<Affected> {
  if (!Array.isArray(rows))
    throw new KilonovaError('KN_BAD_VALUE', `insertAll() takes a list of rows, but got ${kindOf(rows)}.`)
  // The caller may go on to empty its list.
  const given = Array.from(rows, (row) => (typeof row === 'object' && row ? withInherited(schema, row) : row))
  refuseWiping(schema, options?.onConflict, (name) => given.every((row) => row?.[name] !== undefined))
  return returningSafely(gateway, schema, options?.returning, () =>
    withConflictClause(gateway, schema, options, (clause) =>
      withBatches(gateway, schema, { rows: given, generated: clause.generated }, options, (pending) =>
        insertBatches(gateway, schema, pending, clause.sql, options),
      ),
    ),
  )
}

async function insertBatches(
  gateway: Gateway,
  schema: Schema,
  pending: Generator<Sql>,
  conflict: Sql,
  options: (InsertOptions & ReturningOptions) | undefined,
): Promise<Affected> {
  const selection = selectionFor(schema, options?.returning)
  const insert = (batch: Sql, list: Sql | undefined) =>
    gateway.run(sql`${batch}${conflict}${list ? sql` returning ${list}` : NOTHING}`, options).catch((error) => {
      forgetColumnsAfter(error, gateway, schema)
      throw isRowReplacedTwice(error) ? repeatedKey(schema) : error
    })

  const [first, second] = [pending.next().value, pending.next().value]
  if (!first) return selection ? [] : 0
  if (!second) {
    const { rows, count } = await insert(first, selection?.list)
    return selection ? loaded(rows, selection, gateway.cipher) : count
  }

  // PostgreSQL notices a repeated key only within one statement. Between them, the keys of the written rows tell.
  const replaces = options?.onConflict && options.onConflict.action !== 'nothing'
  const key = replaces ? schema.primaryKey.map((name) => quotedColumn(schema, name)).join(', ') : ''
  const written = new Set<unknown>()
  const returned: DataRow[] = []
  const lists = [...(key ? [raw(`row(${key})::text as ${quote(KEY)}`)] : []), ...(selection ? [selection.list] : [])]
  const insertOnce = async (batch: Sql) => {
    const outcome = await insert(batch, lists.length > 0 ? sql.join(lists) : undefined)
    for (const row of outcome.rows) {
      if (key && written.has(row[KEY])) throw repeatedKey(schema)
      written.add(row[KEY])
      if (!selection) continue
      delete row[KEY]
      returned.push(row)
    }
    return outcome.count
  }
  const result = await atomically(gateway, async () => {
    let count = await insertOnce(first)
    for (let batch: Sql | undefined = second; batch; ) {
      // A turn later the statement is on its way, and the next one is made while the server works.
      const step: [number, Sql | undefined] = await Promise.all([
        insertOnce(batch),
        nextTurn().then(() => pending.next().value),
      ])
      count += step[0]
      batch = step[1]
    }
    return { ok: true, value: selection ? loaded(returned, selection, gateway.cipher) : count }
  })
  return valueOrThrow(result)
}

const countOf = ({ count }: Outcome) => count

function write(gateway: Gateway, plan: Plan, statement: Sql, options: WriteOptions | undefined): Promise<Affected> {
  const schema = plan.schema as Schema
  const selection = selectionFor(schema, options?.returning)
  if (!selection) return gateway.run(statement, options).then(countOf)
  if (plan.preloads.size > 0 || (options?.returning === true && plan.selection !== planFor(schema).selection)) {
    throw new KilonovaError(
      'KN_BAD_QUERY',
      "The rows of returning would not have the query's select or preload. List the fields in returning, and use repo.preload().",
    )
  }
  return returningSafely(gateway, schema, options?.returning, async () =>
    loaded((await gateway.run(sql`${statement} returning ${selection.list}`, options)).rows, selection, gateway.cipher),
  )
}

/** Joined tables only choose the rows, so a new value cannot name them. */
const ownRow = (schema: Schema) => [planFor(schema)]

export function updateAll(gateway: Gateway, plan: Plan, changes: DataRow, options?: WriteOptions): Promise<Affected> {
  const schema = schemaOf(plan, 'updateAll()')
  const values = new Map(
    Object.getOwnPropertyNames(changes)
      .filter((name) => changes[name] !== undefined)
      .map((name) => [name, changes[name]]),
  )
  if (values.size === 0) throw new KilonovaError('KN_BAD_QUERY', 'updateAll() needs at least one field to change.')
  for (const [name, { stamp }] of schema.columns)
    if (stamp === 'update' && !values.has(name)) values.set(name, new Date())
  const list = [...values].map(([name, value]) => assignment(schema, name, value, gateway.cipher, ownRow))
  const statement = sql`update ${plan.source} set ${sql.join(list)}${targetRowsSql(plan, 'updateAll()')}`
  return write(gateway, plan, statement, options)
}

export function deleteAll(gateway: Gateway, plan: Plan, options?: WriteOptions): Promise<Affected> {
  return write(gateway, plan, sql`delete from ${plan.source}${targetRowsSql(plan, 'deleteAll()')}`, options)
}
