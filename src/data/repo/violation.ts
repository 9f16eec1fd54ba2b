import { BASE, type ChangeState, type ConstraintMessage, currentValue, withError } from '../changeset/state.ts'
import { DatabaseError } from '../driver/driver.ts'
import { constraintsOf, fieldsIn } from '../schema/constraints.ts'
import { BLANK, Invalid } from '../schema/field-type.ts'
import { linkOf } from '../schema/link.ts'
import { fieldAt, type Schema } from '../schema/schema.ts'

const NO_PARENT = new Invalid('foreign_key', 'does not exist')

const VIOLATIONS = new Map<string, [ConstraintMessage['kind'], Invalid]>([
  ['23505', ['unique', new Invalid('unique', 'has already been taken')]],
  ['23P01', ['unique', new Invalid('exclusion', 'conflicts with an existing row')]],
  ['23503', ['foreignKey', NO_PARENT]],
  ['23001', ['foreignKey', NO_PARENT]],
  ['23514', ['check', new Invalid('check', 'is invalid')]],
])

export type Action = 'insert' | 'update' | 'delete'

/** The fields behind a constraint: by the schema, else by the server's report, else by PostgreSQL's naming. */
export function fieldsBehind(schema: Schema, { constraint, key }: DatabaseError): readonly string[] {
  const declared = constraintsOf(schema).find(({ name }) => name === constraint)
  if (declared) return declared.fields
  if (key) return fieldsIn(schema, key)
  return [...schema.columns].flatMap(([name, { column }]) =>
    constraint === `${schema.name}_${column}_check` ? [name] : [],
  )
}

/** Whether other rows refer to this one, as against this one referring to none. A partition reports its own name. */
function isReferredTo({ schema }: ChangeState, error: DatabaseError, action: Action): boolean {
  if (action !== 'update') return action === 'delete'
  if (/^KN_DATABASE: update or delete on /.test(error.message)) return true
  if (error.table === schema.name || /^KN_DATABASE: insert or update on /.test(error.message)) return false
  // The server speaks another language.
  return !fieldsBehind(schema, error).some((name) => schema.columns.get(name)?.reference)
}

function stillInUse(state: ChangeState, { table }: DatabaseError): ChangeState {
  const { schema } = state
  const holder = [...schema.associations.keys()].find((name) => {
    const { kind, through, target } = linkOf(schema, name)
    return kind !== 'belongsTo' && (through?.schema ?? target).name === table
  })
  return holder
    ? withError(state, holder, new Invalid('in_use', 'are still associated with this entry'))
    : withError(state, BASE, new Invalid('in_use', 'is still in use'))
}

/**
 * Turns a constraint violation into a field error. Any other failure is thrown on. `unread` is the field whose value the
 * column's own type refused, which may be a `time` or a domain where the schema says text.
 */
export function withViolation(state: ChangeState, error: unknown, action: Action, unread?: string): ChangeState {
  if (!(error instanceof DatabaseError)) throw error
  const { schema } = state
  const { sqlState, column } = error
  if (sqlState === '23502') {
    const name = column === undefined ? unread : fieldAt(schema, column)
    const isOurs =
      name && schema.columns.has(name) && (error.table === schema.name || currentValue(state, name) == null)
    if (isOurs && action !== 'delete') return withError(state, name, BLANK)
  }
  // Too long or too large for a column that is narrower than its field, or for an index.
  if (action !== 'delete' && ['22001', '22003', '54000'].includes(sqlState)) {
    const [name = unread] = error.constraint ? fieldsBehind(schema, error) : []
    return name
      ? withError(state, name, new Invalid('too_large', sqlState === '22003' ? 'is too large' : 'is too long'))
      : withError(state, BASE, new Invalid('too_large', 'has a value that is too long or too large to store'))
  }
  if (unread && /^(22|42601)/.test(sqlState)) return withError(state, unread, new Invalid('invalid', 'is invalid'))
  const [kind, standard] = VIOLATIONS.get(sqlState) ?? []
  if (!kind || !standard) throw error
  if (kind === 'foreignKey' && isReferredTo(state, error, action)) return stillInUse(state, error)

  const fields = unread ? [unread] : fieldsBehind(schema, error)
  const declared =
    state.constraints.find(({ name }) => name !== undefined && name === error.constraint) ??
    state.constraints.find(
      (item) => item.kind === kind && item.name === undefined && item.fields.every((name) => fields.includes(name)),
    )
  // In (tenant_id, email), the field that the client sent is the one to blame.
  const blamed = declared?.fields[0] ?? fields.find((name) => state.permitted.includes(name)) ?? fields[0] ?? BASE
  return withError(state, blamed, standard.saying(declared?.message))
}
