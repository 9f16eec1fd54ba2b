import { literal, quote } from '../sql/sql.ts'
import type { Column } from './catalog.ts'

// The statements that make and change one column.

const NUMBER_TYPE = /^(smallint|integer|bigint|real|double precision|numeric(\(.*\))?)$/
export const WHOLE_TYPE: RegExp = /^(smallint|integer|bigint)$/
export const TEXT_TYPE: RegExp = /^(text|citext|character( varying)?(\(\d+\))?)$/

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

const ISO_DAY = '\\d{4}-\\d\\d-\\d\\d'
const ISO_INSTANT = `${ISO_DAY}([T ]\\d\\d:\\d\\d(:\\d\\d(\\.\\d{1,6}0*)?)? ?(Z|[+-]\\d\\d(:?\\d\\d)?)?)?`

/** That text loses nothing but its spelling. PostgreSQL would also guess at "01/02/2026", and read "007" as 7. */
function textFits(name: string, type: string): string | undefined {
  const matches = (pattern: string) => `${name} ~* ${literal(`^\\s*(${pattern})\\s*$`)}`
  if (type === 'date') return matches(`${ISO_DAY}|-?infinity`)
  if (type === 'timestamp with time zone') return matches(`${ISO_INSTANT}|-?infinity`)
  if (NUMBER_TYPE.test(type))
    return `${name}::text::${type}::text::numeric = ${name}::text::numeric and not ${matches('[+-]?0\\d.*')}`
  return ['uuid', 'boolean'].includes(type) ? 'true' : undefined
}

/** jsonb keeps only the last of two equal keys, and then has fewer quotation marks than the text had. */
function keysSurvive(name: string): string {
  const marks = (text: string) => `length(regexp_replace(${text}, ${literal('\\\\.|[^"]')}, '', 'g'))`
  return `${marks(`${name}::text`)} = ${marks(`${name}::text::jsonb::text`)}`
}

/** A column's values as another type, and the test that a value loses nothing by it. */
function conversion(name: string, from: string, to: string): { converted: string; fits: string } {
  // A cast would give the bytes in hexadecimal.
  if (from === 'bytea' && TEXT_TYPE.test(to)) return { converted: `convert_from(${name}, 'UTF8')`, fits: 'true' }
  if (TEXT_TYPE.test(from) && to === 'bytea') return { converted: `convert_to(${name}, 'UTF8')`, fits: 'true' }
  if ((TEXT_TYPE.test(from) || from === 'json') && to === 'jsonb')
    return { converted: `${name}::text::jsonb`, fits: keysSurvive(name) }
  if (WHOLE_TYPE.test(from) && to === 'boolean') return { converted: `${name} = 1`, fits: `${name} in (0, 1)` }
  if (from === 'boolean' && WHOLE_TYPE.test(to)) return { converted: `${name}::integer`, fits: 'true' }
  if (to === `${from}[]`) return { converted: `case when ${name} is not null then array[${name}] end`, fits: 'true' }
  if (from === `${to}[]`) return { converted: `${name}[1]`, fits: `${name} is null or ${name} = array[${name}[1]]` }
  // PostgreSQL would round or cut in silence, so every value must first survive the trip there and back.
  // Between numbers it passes through numeric, since an integer does not read "3.00".
  const via = NUMBER_TYPE.test(from) && NUMBER_TYPE.test(to) ? '::text::numeric' : '::text'
  const converted = `${name}${via}::${to}`
  const comparable = from === 'json' ? 'jsonb' : from
  const fits =
    (TEXT_TYPE.test(from) && textFits(name, to)) || `${converted}${via}::${comparable} = ${name}::${comparable}`
  return { converted, fits }
}

function retype(table: string, before: Column, after: Column): string[] {
  const name = quote(after.name)
  const alter = `alter table ${table} alter column ${name} type ${collated(after)}`
  if (widens(before.type, after.type) || after.generated) return [alter]
  const { converted, fits } = conversion(name, before.type, after.type)
  const guard = [
    `alter table ${table} add constraint values_must_fit_the_new_type check (${fits})`,
    `alter table ${table} drop constraint values_must_fit_the_new_type`,
  ]
  return [
    ...(fits === 'true' ? [] : guard),
    `${alter} using ${converted}`,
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
