import { KilonovaError } from '../../base/error.ts'
import type { Result } from '../../base/result.ts'
import { applied, BLANK } from '../changeset/casting.ts'
import { BASE, type ChangeState, currentValue, isStored, own, withError } from '../changeset/state.ts'
import type { DataRow } from '../driver/driver.ts'
import { compare } from '../query/comparison.ts'
import { combine } from '../query/condition.ts'
import { wholeRow } from '../query/expression.ts'
import { planFor, resolve, tableOf } from '../query/plan.ts'
import { defaultValue, type FieldSpec, isSecret } from '../schema/field.ts'
import { Invalid } from '../schema/field-type.ts'
import { Parameter, quote, raw, type Sql, sql } from '../sql/sql.ts'
import { conflictSql, type OnConflict } from './conflict.ts'
import type { CallOptions, Session } from './session.ts'
import { withViolation } from './violation.ts'

/** The row, or `null` if an upsert skipped it; else the changeset with what went wrong. */
export type Written<Row = DataRow> = Result<Row, ChangeState>

export interface InsertOptions extends CallOptions {
  onConflict?: OnConflict | undefined
}

/** A value as PostgreSQL's text, or why the column cannot hold it. */
export function toColumnText({ type, nullable }: FieldSpec, value: unknown): string | null | Invalid {
  if (value === null) return nullable ? null : new Invalid(BLANK)
  const cast = type.cast(value, 'UTC')
  return cast instanceof Invalid ? cast : type.write(cast)
}

/** What a new row gets for a field that it leaves out. `undefined` leaves it to the database. */
export function initialValue(spec: FieldSpec, now: Date): unknown {
  return spec.stamp ? now : defaultValue(spec)
}

/** The columns for which `valueOf` has a value. Those that do not fit become field errors. */
function assignments(
  state: ChangeState,
  valueFor: (name: string, spec: FieldSpec) => unknown,
): Result<[string, Parameter][], ChangeState> {
  const columns: [string, Parameter][] = []
  let checked = state
  for (const [name, spec] of state.schema.columns) {
    const value = valueFor(name, spec)
    if (value === undefined) continue
    const text = toColumnText(spec, value)
    if (text instanceof Invalid) checked = withError(checked, name, text.message)
    else columns.push([quote(name), new Parameter(text, isSecret(spec))])
  }
  return checked === state ? { ok: true, value: columns } : { ok: false, error: checked }
}

async function returning(
  session: Session,
  state: ChangeState,
  statement: Sql,
  action: 'write' | 'delete',
  options?: CallOptions,
): Promise<Written<DataRow | null>> {
  const { list, load } = wholeRow(state.schema)
  try {
    const [row = null] = (await session.run(sql`${statement} returning ${list}`, options)).rows
    if (row) load?.(row)
    return { ok: true, value: row }
  } catch (error) {
    return { ok: false, error: withViolation(state, error, action) }
  }
}

export async function insertRow(
  session: Session,
  state: ChangeState,
  options?: InsertOptions,
): Promise<Written<DataRow | null>> {
  const { schema, changes, data } = state
  const now = new Date()
  const columns = assignments(state, (name, spec) => {
    const given = changes.has(name) ? changes.get(name) : own(data, name)
    return given === undefined || (given === null && spec.identity) ? initialValue(spec, now) : given
  })
  if (!columns.ok) return columns
  const names = raw(columns.value.map(([name]) => name).join(', '))
  const values =
    columns.value.length === 0
      ? raw('default values')
      : sql`(${names}) values (${sql.join(columns.value.map(([, value]) => value))})`
  return returning(
    session,
    state,
    sql`insert into ${tableOf(schema)} ${values}${conflictSql(schema, options?.onConflict)}`,
    'write',
    options,
  )
}

/** Types cannot tell one table's row from another's. A row with only more, or only less, than the schema is its own. */
export function refuseForeignRow({ schema, data }: ChangeState): void {
  const extra = Object.keys(data).find((name) => !schema.fields.has(name) && !schema.associations.has(name))
  const [missing] = (extra && [...schema.columns].find(([name, { redacted }]) => !redacted && !(name in data))) || []
  if (!missing) return
  throw new KilonovaError(
    'KN_BAD_QUERY',
    `This is no row of ${schema.label}: it has "${extra}" and lacks "${missing}". Pass one of its rows, or only the primary key.`,
  )
}

export function keyTest({ schema, data }: ChangeState): Sql {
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

export function goneMeanwhile(state: ChangeState): Written {
  return { ok: false, error: { ...withError(state, BASE, 'was changed or deleted by someone else'), stale: true } }
}

function orStale(state: ChangeState, written: Written<DataRow | null>): Written {
  if (!written.ok) return written
  return written.value ? { ok: true, value: written.value } : goneMeanwhile(state)
}

export async function updateRow(session: Session, state: ChangeState, options?: CallOptions): Promise<Written> {
  const { schema, changes, lock } = state
  const where = sameRow(state)
  const hasChanges = [...changes.keys()].some((name) => schema.columns.has(name))
  if (!hasChanges && !(lock && state.associations.size > 0)) return { ok: true, value: applied(state) }
  const columns = assignments(state, (name, spec) => {
    if (name === lock) return Number(currentValue(state, name)) + 1
    return changes.has(name) || spec.stamp !== 'update' ? changes.get(name) : new Date()
  })
  if (!columns.ok) return columns
  const list = sql.join(columns.value.map(([name, value]) => sql`${raw(name)} = ${value}`))
  return orStale(
    state,
    await returning(session, state, sql`update ${tableOf(schema)} set ${list} where ${where}`, 'write', options),
  )
}

export async function deleteRow(session: Session, state: ChangeState, options?: CallOptions): Promise<Written> {
  return orStale(
    state,
    await returning(
      session,
      state,
      sql`delete from ${tableOf(state.schema)} where ${sameRow(state)}`,
      'delete',
      options,
    ),
  )
}
