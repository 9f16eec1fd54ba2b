import { BLANK } from '../changeset/casting.ts'
import { BASE, type ChangeState, type ConstraintMessage, withError } from '../changeset/state.ts'
import { DatabaseError } from '../driver/driver.ts'
import { constraintsOf, fieldsIn } from '../schema/constraints.ts'
import { linkOf } from '../schema/link.ts'

const VIOLATIONS = new Map<string, [ConstraintMessage['kind'], string]>([
  ['23505', ['unique', 'has already been taken']],
  ['23P01', ['unique', 'conflicts with an existing row']],
  ['23503', ['foreignKey', 'does not exist']],
  ['23001', ['foreignKey', 'does not exist']],
  ['23514', ['check', 'is invalid']],
])

/** The fields behind a constraint: by the schema, else by the server's report, else by PostgreSQL's naming. */
function fieldsBehind({ schema }: ChangeState, { constraint, key }: DatabaseError): readonly string[] {
  const declared = constraintsOf(schema).find(({ name }) => name === constraint)
  if (declared) return declared.fields
  if (key) return fieldsIn(schema, key)
  return [...schema.columns.keys()].filter((name) => constraint === `${schema.table}_${name}_check`)
}

/** Turns a constraint violation into a field error. Any other failure is thrown on. */
export function withViolation(state: ChangeState, error: unknown, action: 'write' | 'delete'): ChangeState {
  if (!(error instanceof DatabaseError)) throw error
  const { schema } = state
  if (error.sqlState === '23502' && error.table === schema.table && error.column && schema.columns.has(error.column)) {
    return withError(state, error.column, BLANK)
  }
  // Too long or too large for a column that is narrower than its field, or for an index.
  if (action === 'write' && ['22001', '22003', '54000'].includes(error.sqlState)) {
    const [indexed] = error.constraint ? fieldsBehind(state, error) : []
    return indexed
      ? withError(state, indexed, 'is too long')
      : withError(state, BASE, 'has a value that is too long or too large to store')
  }
  const [kind, standard] = VIOLATIONS.get(error.sqlState) ?? []
  if (!kind || !standard) throw error

  if (kind === 'foreignKey' && (action === 'delete' || error.table !== schema.table)) {
    const holds = (name: string) =>
      (linkOf(schema, name).through?.schema ?? linkOf(schema, name).target).table === error.table
    const holder = [...schema.associations].find(
      ([name, association]) => association.kind !== 'belongsTo' && holds(name),
    )
    return holder
      ? withError(state, holder[0], 'are still associated with this entry')
      : withError(state, BASE, 'is still in use')
  }
  const fields = fieldsBehind(state, error)
  const declared =
    state.constraints.find(({ name }) => name !== undefined && name === error.constraint) ??
    state.constraints.find(
      (item) => item.kind === kind && item.name === undefined && item.fields.every((name) => fields.includes(name)),
    )
  // In (tenant_id, email), the field that the client sent is the one to blame.
  const blamed = declared?.fields[0] ?? fields.find((name) => state.permitted.includes(name)) ?? fields[0] ?? BASE
  return withError(state, blamed, declared?.message ?? standard)
}
