import { KilonovaError } from '../../base/error.ts'
import type { Result } from '../../base/result.ts'
import { applied } from '../changeset/casting.ts'
import { BASE, type ChangeState, currentValue, isStored, own, withError } from '../changeset/state.ts'
import { cluesOf, DatabaseError, type DataRow } from '../driver/driver.ts'
import type { Cipher } from '../encryption/cipher.ts'
import { loadRow, noteWritten, wasReadFrom } from '../query/as-loaded.ts'
import { compare } from '../query/comparison.ts'
import { combine } from '../query/condition.ts'
import { wholeRow } from '../query/expression.ts'
import { planFor, resolve, tableOf, withWhere } from '../query/plan.ts'
import { defaultValue, type FieldSpec, isSecret } from '../schema/field.ts'
import { Invalid } from '../schema/field-type.ts'
import { quotedColumn, type Schema } from '../schema/schema.ts'
import { Parameter, raw, type Sql, sql } from '../sql/sql.ts'
import { toColumnText } from './column-text.ts'
import { forgetColumnsAfter, maySkip, type OnConflict, withConflictClause } from './conflict.ts'
import type { CallOptions, Gateway } from './gateway.ts'
import { readOne } from './read.ts'
import { type Action, withViolation } from './violation.ts'

/** The row, or `null` if an upsert skipped it; else the changeset with what went wrong. */
export type Written<Row = DataRow> = Result<Row, ChangeState>

export interface InsertOptions extends CallOptions {
  onConflict?: OnConflict | undefined
}

/** What a new row gets for a field that it leaves out. `undefined` leaves it to the database. */
export function initialValue(spec: FieldSpec, now: Date): unknown {
  return spec.stamp ? now : defaultValue(spec)
}

/** Parameters by column. */
type Assignments = Map<string, Parameter>

/** The columns for which `valueFor` has a value. Those that do not fit become field errors. */
function assignments(
  state: ChangeState,
  cipher: Cipher,
  valueFor: (name: string, spec: FieldSpec) => unknown,
): Result<Assignments, ChangeState> {
  const columns: Assignments = new Map()
  let checked = state
  for (const [name, spec] of state.schema.columns) {
    const value = valueFor(name, spec)
    if (value === undefined) continue
    const text = toColumnText(spec, value, cipher)
    if (text instanceof Invalid) checked = withError(checked, name, text)
    else columns.set(name, new Parameter(text, isSecret(spec)))
  }
  return checked === state ? { ok: true, value: columns } : { ok: false, error: checked }
}

export function newColumns(state: ChangeState, cipher: Cipher, now: Date): Result<Assignments, ChangeState> {
  const { changes, data } = state
  return assignments(state, cipher, (name, spec) => {
    const given = changes.has(name) ? changes.get(name) : own(data, name)
    return given === undefined || (given === null && spec.identity) ? initialValue(spec, now) : given
  })
}

/** Runs a write, and reads the whole rows that it gives back. */
export function returning(
  gateway: Gateway,
  schema: Schema,
  statement: Sql,
  options?: CallOptions,
  more?: Sql,
): Promise<DataRow[]> {
  const selection = wholeRow(schema)
  const { list } = selection
  return gateway.run(sql`${statement} returning ${more ? sql.join([list, more]) : list}`, options).then(({ rows }) => {
    for (const row of rows) loadRow(row, selection, gateway.cipher)
    return rows
  })
}

/** `none` says what it means that no row came back. */
function writeOne<None>(
  gateway: Gateway,
  state: ChangeState,
  action: Action,
  statement: Sql,
  columns: Assignments | undefined,
  options: CallOptions | undefined,
  none: (state: ChangeState) => Written<None>,
): Promise<Written<DataRow | None>> {
  return returning(gateway, state.schema, statement, options).then(
    ([value]) => (value ? { ok: true, value } : none(state)),
    (error) => {
      forgetColumnsAfter(error, gateway, state.schema)
      const refused = error instanceof DatabaseError && cluesOf(error)?.parameter
      const unread = [...(columns ?? [])].find(([, parameter]) => parameter === refused)?.[0]
      return { ok: false, error: withViolation(state, error, action, unread) }
    },
  )
}

const DEFAULT = raw('default')

export function insertSql(schema: Schema, rows: readonly Assignments[]): Sql {
  const given = [...schema.columns.keys()].filter((name) => rows.some((row) => row.has(name)))
  const names = given.length > 0 ? given : [...schema.columns.keys()].slice(0, 1)
  const values = rows.map((row) => sql`(${sql.join(names.map((name) => row.get(name) ?? DEFAULT))})`)
  return sql`insert into ${tableOf(schema)} (${raw(names.map((name) => quotedColumn(schema, name)).join(', '))}) values ${sql.join(values)}`
}

const NOT_SAVED = new Invalid('not_saved', 'was not saved, because a trigger in the database skipped it')

const notSaved = (state: ChangeState): Written<null> => ({ ok: false, error: withError(state, BASE, NOT_SAVED) })
const skipped = (): Written<null> => ({ ok: true, value: null })

export function insertRow(
  gateway: Gateway,
  state: ChangeState,
  options?: InsertOptions,
): Promise<Written<DataRow | null>> {
  return withConflictClause(gateway, state.schema, options, (conflict) => {
    const columns = newColumns(state, gateway.cipher, new Date())
    if (!columns.ok) return Promise.resolve(columns)
    for (const name of conflict.generated) columns.value.delete(name)
    const statement = sql`${insertSql(state.schema, [columns.value])}${conflict.sql}`
    const none = maySkip(options?.onConflict) ? skipped : notSaved
    return writeOne(gateway, state, 'insert', statement, columns.value, options, none)
  })
}

/** Types cannot tell one table's row from another's. A row with only more, or only less, than the schema is its own. */
export function refuseForeignRow({ schema, data }: ChangeState): void {
  const extra = Object.keys(data).find((name) => !schema.fields.has(name) && !schema.associations.has(name))
  const [missing] = (extra && [...schema.columns].find(([name, { redacted }]) => !redacted && !(name in data))) || []
  if (!missing || wasReadFrom(data, schema)) return
  throw new KilonovaError(
    'KN_BAD_QUERY',
    `This is no row of ${schema.label}: it has "${extra}" and lacks "${missing}". Pass one of its rows, or only the primary key.`,
  )
}

function keyTest({ schema, data }: ChangeState): Sql {
  const plan = planFor(schema)
  return combine(
    'and',
    schema.primaryKey.map((name) => compare(resolve(plan, name), '=', data[name])),
  )
}

/** Finds the changeset's row by its key and, under an optimistic lock, by its version. */
function sameRow(state: ChangeState): Sql {
  const { schema, lock, within } = state
  if (!isStored(state)) {
    throw new KilonovaError(
      'KN_BAD_QUERY',
      `To update or delete, start the changeset from a stored row of ${schema.label}, with its primary key.`,
    )
  }
  const plan = planFor(schema)
  const tests = [keyTest(state)]
  for (const name in within) tests.push(compare(resolve(plan, name), '=', within[name]))
  return combine('and', lock ? [...tests, compare(resolve(plan, lock), '=', currentValue(state, lock))] : tests)
}

const STALE = new Invalid('stale', 'was changed or deleted by someone else')

export const goneMeanwhile = (state: ChangeState): ChangeState => ({ ...withError(state, BASE, STALE), stale: true })

const stale = (state: ChangeState): Written<never> => ({ ok: false, error: goneMeanwhile(state) })

/** Whether an update has anything to send. A lock also guards the rows that are saved with this one. */
export function hasWrites({ schema, changes, lock, associations }: ChangeState): boolean {
  return [...changes.keys()].some((name) => schema.columns.has(name)) || (lock !== undefined && associations.size > 0)
}

export async function updateRow(gateway: Gateway, state: ChangeState, options?: CallOptions): Promise<Written> {
  const { schema, data, changes, lock } = state
  const where = sameRow(state)
  if (!hasWrites(state)) {
    // Defaults would only be guesses at the columns that the data lacks.
    if ([...schema.columns.keys()].every((name) => own(data, name) !== undefined))
      return { ok: true, value: applied(state) }
    const value = await readOne(gateway, withWhere(planFor(schema), keyTest(state)), options)
    return value ? { ok: true, value } : stale(state)
  }
  const columns = assignments(state, gateway.cipher, (name, spec) => {
    if (name === lock) return Number(currentValue(state, name)) + 1
    return changes.has(name) || spec.stamp !== 'update' ? changes.get(name) : new Date()
  })
  if (!columns.ok) return columns
  const list = sql.join([...columns.value].map(([name, value]) => sql`${raw(quotedColumn(schema, name))} = ${value}`))
  noteWritten(data, changes.keys())
  const statement = sql`update ${tableOf(schema)} set ${list} where ${where}`
  return await writeOne(gateway, state, 'update', statement, columns.value, options, stale)
}

export function deleteRow(gateway: Gateway, state: ChangeState, options?: CallOptions): Promise<Written> {
  const statement = sql`delete from ${tableOf(state.schema)} where ${sameRow(state)}`
  return writeOne(gateway, state, 'delete', statement, undefined, options, stale)
}
