import { setImmediate as nextTurn } from 'node:timers/promises'
import { KilonovaError, kindOf } from '../../base/error.ts'
import { withInherited } from '../changeset/inherited.ts'
import { DatabaseError, type DataRow, type Outcome } from '../driver/driver.ts'
import { type Plan, schemaOf } from '../query/plan.ts'
import { targetRowsSql } from '../query/select.ts'
import { isSecret } from '../schema/field.ts'
import { columnOf, type Schema } from '../schema/schema.ts'
import { Parameter, quote, raw, Sql, sql } from '../sql/sql.ts'
import { checkedText, withBatches } from './batches.ts'
import { forgetColumnsAfter, withConflictClause } from './conflict.ts'
import type { CallOptions, Session } from './session.ts'
import { atomically } from './transaction.ts'
import type { InsertOptions } from './write-row.ts'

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
  const given = Array.from(rows, (row) => (typeof row === 'object' && row ? withInherited(schema, row) : row))
  return withConflictClause(session, schema, options, (clause) =>
    withBatches(session, schema, { rows: given, generated: clause.generated }, options, (pending) =>
      insertBatches(session, schema, pending, clause.sql, options),
    ),
  )
}

async function insertBatches(
  session: Session,
  schema: Schema,
  pending: Generator<Sql>,
  conflict: Sql,
  options: InsertOptions | undefined,
): Promise<number> {
  const insert = (batch: Sql, returning = NOTHING) =>
    session.run(sql`${batch}${conflict}${returning}`, options).catch((error) => {
      forgetColumnsAfter(error, session, schema)
      throw isRowReplacedTwice(error) ? repeatedKey(schema) : error
    })

  const [first, second] = [pending.next().value, pending.next().value]
  if (!second) return first ? (await insert(first)).count : 0

  // PostgreSQL notices a repeated key only within one statement. Between them, the keys of the written rows tell.
  const replaces = options?.onConflict && options.onConflict.action !== 'nothing'
  const key = replaces ? schema.primaryKey.map(quote).join(', ') : ''
  const written = new Set<unknown>()
  const insertOnce = async (batch: Sql) => {
    const outcome = await insert(batch, key ? raw(` returning row(${key})::text as key`) : NOTHING)
    for (const row of outcome.rows) {
      if (written.has(row.key)) throw repeatedKey(schema)
      written.add(row.key)
    }
    return outcome.count
  }
  const result = await atomically(session, async () => {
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
