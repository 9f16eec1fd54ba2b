// The column behind an encrypted field. A changeset sees the field's own type; queries and migrations see this one.
import { KilonovaError } from '../../base/error.ts'
import { Sql } from '../sql/sql.ts'
import type { FieldSpec } from './field.ts'
import type { FieldType } from './field-type.ts'
import { namesIn } from './names.ts'

export const cannotEncrypt = (name: string, what: string): KilonovaError =>
  new KilonovaError('KN_BAD_SCHEMA', `"${name}" is encrypted, so it cannot ${what}.`)

/** Whether a piece of SQL does more with this column than ask if it is null. */
export const readsValueOf = (text: string, column: string): boolean =>
  namesIn(
    text.replace(/'[^']*'|::\w+|\w+\(|(?:"(?:[^"]|"")*"|[\p{L}\d_$]+)\s+is\s+(?:not\s+)?null\b/giu, ' '),
  ).includes(column)

function obstacle(table: string, spec: FieldSpec): string | undefined {
  if (!table) return "be in an embed or a form. Only a table's own field can be"
  if (spec.primaryKey || spec.unique || spec.index || spec.reference)
    return 'be a key, unique or indexed: equal values are stored as unlike texts'
  if (spec.generated || spec.filled || spec.stamp || spec.default instanceof Sql)
    return 'be a timestamp, or get its value from the database or a trigger, which have no key'
  if (spec.encrypted?.allowPlain && (spec.type.item || spec.type.sql === 'bytea'))
    return 'have allowPlain, as a migration does not turn bytes or a list into the text that it reads. Copy the values to a new field'
  return undefined
}

export function encryptedType(table: string, name: string, spec: FieldSpec): FieldType {
  const problem = obstacle(table, spec)
  if (problem) throw cannotEncrypt(name, problem)
  const plain = spec.type
  return {
    name: 'encrypted',
    sql: 'text',
    storedAs: 'text',
    plain,
    allowPlain: spec.encrypted?.allowPlain,
    cast: (input, timeZone, before) => plain.cast(input, timeZone, before),
    // Only the repo has the keys. No other way to the database may carry the value.
    write() {
      throw cannotEncrypt(name, 'be used to find or link rows')
    },
  }
}
