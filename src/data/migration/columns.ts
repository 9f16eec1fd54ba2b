import { literal, quote } from '../sql/sql.ts'
import type { Column } from './catalog.ts'
import { conversion, HELPER, WHOLE_TYPE } from './conversion.ts'

// The statements that make and change one column.

const collated = ({ type, collation }: Column) => (collation ? `${type} collate ${collation}` : type)

export function columnSql(column: Column): string {
  const { name, nullable, identity, default: fallback, generated, counting } = column
  const making = identity
    ? ` generated ${identity} as identity${counting ? ` ${counting}` : ''}`
    : generated
      ? ` generated always as ${generated}`
      : ''
  return `${quote(name)} ${collated(column)}${making}${nullable ? '' : ' not null'}${fallback === null ? '' : ` default ${fallback}`}`
}

const storageOf = (table: string, { name, storage = [] }: Column) =>
  storage.map((setting) => `alter table ${quote(table)} alter column ${quote(name)} ${setting}`)

/** What must exist before a new column does. */
export const columnNeeds = ({ sequence, sequenceOptions }: Column): string[] =>
  sequence ? [`create sequence if not exists ${sequence} ${sequenceOptions}`] : []

/** What a new column's definition cannot hold. */
export function columnSettings(table: string, column: Column): string[] {
  const { name, comment, sequence, trimmings = [] } = column
  const path = `${quote(table)}.${quote(name)}`
  return [
    ...(sequence ? [`alter sequence ${sequence} owned by ${path}`] : []),
    ...storageOf(table, column),
    ...(comment ? [`comment on column ${path} is ${literal(comment)}`] : []),
    ...trimmings,
  ]
}

/** Whether every value of one type is already a value of the other, so that PostgreSQL need not look at the rows. */
export function widens(from: string, to: string): boolean {
  const sized = (type: string) => /^(character varying|numeric|text)(?:\((\d+)(?:,(\d+))?\))?$/.exec(type) ?? []
  const [[, kind, size, scale], [, wider, room, places]] = [sized(from), sized(to)]
  if (!kind || !wider || (kind === 'numeric') !== (wider === 'numeric')) return false
  return room === undefined || (Number(room) >= Number(size) && scale === places)
}

function retype(table: string, before: Column, after: Column): string[] {
  const name = quote(after.name)
  const alter = `alter table ${table} alter column ${name} type ${collated(after)}`
  if (widens(before.type, after.type) || after.generated) return [alter]
  const { converted, fits, helper } = conversion(name, before.type, after.type)
  const guard = [
    `alter table ${table} add constraint values_must_fit_the_new_type check (${fits})`,
    `alter table ${table} drop constraint values_must_fit_the_new_type`,
  ]
  return [
    ...(helper ? [helper] : []),
    ...(fits === 'true' ? [] : guard),
    `${alter} using ${converted}`,
    ...(helper ? [`drop function ${HELPER}`] : []),
    ...(after.sequence && WHOLE_TYPE.test(after.type) ? [`alter sequence ${after.sequence} as ${after.type}`] : []),
  ]
}

/** Moves a sequence past all that the others gave out, since the rows that had the last numbers may be gone. */
function goOnFrom(sequence: string, others: readonly string[], ...floors: string[]): string {
  const values = [...others.map((other) => `pg_sequence_last_value(${other})`), ...floors]
  return `select setval(${sequence}, greatest(${values.join(', ')}))`
}

export function alterColumn(table: string, before: Column, after: Column): string[] {
  const name = quote(after.name)
  const alter = (change: string) => `alter table ${quote(table)} alter column ${name} ${change}`
  const retyped = before.type !== after.type
  const converts = retyped && !widens(before.type, after.type)
  const statements: string[] = []
  const ownSequence = `pg_get_serial_sequence(${literal(quote(table))}, ${literal(after.name)})`
  if (before.identity && !after.identity) {
    const { sequence } = after
    if (sequence) statements.push(goOnFrom(literal(sequence), [literal(sequence), ownSequence]))
    statements.push(alter('drop identity'))
    if (sequence) statements.push(`alter sequence ${sequence} owned by ${quote(table)}.${name}`)
  }
  if (before.default !== null && (converts || after.default === null)) statements.push(alter('drop default'))
  if (retyped) statements.push(...retype(quote(table), before, after), ...storageOf(table, after))
  if (after.default !== null && (converts || after.default !== before.default))
    statements.push(alter(`set default ${after.default}`))
  if (before.nullable !== after.nullable) statements.push(alter(after.nullable ? 'drop not null' : 'set not null'))
  if (after.identity && !before.identity) {
    // While the column owns two sequences, PostgreSQL names the old one as its own.
    if (before.sequence) statements.push(`alter sequence ${before.sequence} owned by none`)
    const earlier = /^nextval\(('.*')::regclass\)$/.exec(before.default ?? '')?.slice(1) ?? []
    statements.push(
      alter(`add generated ${after.identity} as identity`),
      goOnFrom(ownSequence, earlier, `(select max(${name}) from ${quote(table)})`),
    )
  }
  return statements
}
