import { quoteTable } from '../schema/names.ts'
import { literal, quote } from '../sql/sql.ts'
import type { Column } from './catalog.ts'
import { conversion, HELPER, WHOLE_TYPE } from './conversion.ts'

// The statements that make and change one column.

const collated = ({ type, collation }: Column) => (collation ? `${type} collate ${collation}` : type)

const SERIALS: Readonly<Record<string, string>> = { smallint: 'smallserial', integer: 'serial', bigint: 'bigserial' }

export function columnSql(column: Column): string {
  if (column.isSerial) return `${quote(column.name)} ${SERIALS[column.type]}`
  const { name, nullable, identity, default: fallback, generated, counting } = column
  const making = identity
    ? ` generated ${identity} as identity${counting ? ` ${counting}` : ''}`
    : generated
      ? ` generated always as ${generated}`
      : ''
  return `${quote(name)} ${collated(column)}${making}${nullable ? '' : ' not null'}${fallback === null ? '' : ` default ${fallback}`}`
}

const storageOf = (table: string, { name, storage = [] }: Column) =>
  storage.map((setting) => `alter table ${quoteTable(table)} alter column ${quote(name)} ${setting}`)

/** What must exist before a new column does. */
export const columnNeeds = ({ sequence, sequenceOptions }: Column): string[] =>
  sequence ? [`create sequence if not exists ${sequence} ${sequenceOptions}`] : []

/** What a new column's definition cannot hold. */
export function columnSettings(table: string, column: Column): string[] {
  const { name, comment, sequence, trimmings = [] } = column
  const path = `${quoteTable(table)}.${quote(name)}`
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

/** Only by dropping and adding it can a column get an expression, or another. */
export const isRegenerated = (before: Column, after: Column | undefined): boolean =>
  Boolean(after?.generated) && after?.generated !== before.generated

export function alterColumn(table: string, before: Column, after: Column): string[] {
  const name = quote(after.name)
  const alter = (change: string) => `alter table ${quoteTable(table)} alter column ${name} ${change}`
  const retyped = before.type !== after.type
  const converts = retyped && !widens(before.type, after.type)
  const statements: string[] = []
  if (before.generated && !after.generated) statements.push(alter('drop expression'))
  const ownSequence = `pg_get_serial_sequence(${literal(quoteTable(table))}, ${literal(after.name)})`
  if (before.identity && !after.identity) {
    const { sequence } = after
    if (sequence) statements.push(goOnFrom(literal(sequence), [literal(sequence), ownSequence]))
    statements.push(alter('drop identity'))
    if (sequence) statements.push(`alter sequence ${sequence} owned by ${quoteTable(table)}.${name}`)
  }
  if (before.default !== null && (converts || after.default === null)) statements.push(alter('drop default'))
  if (retyped) statements.push(...retype(quoteTable(table), before, after), ...storageOf(table, after))
  if (after.default !== null && (converts || after.default !== before.default))
    statements.push(alter(`set default ${after.default}`))
  if (before.nullable !== after.nullable) statements.push(alter(after.nullable ? 'drop not null' : 'set not null'))
  if (after.identity && !before.identity) {
    // While the column owns two sequences, PostgreSQL names the old one as its own.
    if (before.sequence) statements.push(`alter sequence ${before.sequence} owned by none`)
    const earlier = /^nextval\(('.*')::regclass\)$/.exec(before.default ?? '')?.slice(1) ?? []
    const step = Number(/ increment (\d+)/.exec(before.sequenceOptions ?? '')?.[1] ?? 1)
    // A sequence that was restarted has no last value, and still has its place.
    const restarted = before.sequence
      ? [`(select last_value - ${step} from ${before.sequence} where last_value > ${step})`]
      : []
    statements.push(
      alter(`add generated ${after.identity} as identity${step === 1 ? '' : ` (increment ${step})`}`),
      goOnFrom(ownSequence, earlier, ...restarted, `(select max(${name}) from ${quoteTable(table)})`),
    )
  }
  return statements
}
