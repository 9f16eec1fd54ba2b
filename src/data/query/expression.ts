import { KilonovaError, messageOf } from '../../base/error.ts'
import { checkOptions } from '../../base/options.ts'
import type { Cipher } from '../encryption/cipher.ts'
import { decrypted } from '../encryption/values.ts'
import { hide } from '../schema/field.ts'
import type { FieldType } from '../schema/field-type.ts'
import { bigintType, decimalType, floatType } from '../schema/number-types.ts'
import type { ColumnSpec, Schema } from '../schema/schema.ts'
import { converted } from '../sql/as-read.ts'
import { quote, raw, type Sql, sql } from '../sql/sql.ts'
import { refuseEncrypted } from './encrypted.ts'

/** Something that a query can select, filter or order by. A fragment of the user's has no type. */
export interface Expression {
  readonly sql: Sql
  readonly type?: FieldType | undefined
  readonly nullable?: boolean | undefined
  readonly redacted?: boolean | undefined
  readonly isAggregate?: boolean | undefined
  readonly isWindow?: boolean | undefined
  /** For a field that is not named as its column, the column's name. */
  readonly columnName?: string | undefined
}

/** An expression, with the name to blame in an error. */
export interface Subject extends Expression {
  readonly name: string
}

export type Expressions = ReadonlyMap<string, Expression>

export type AggregateName = 'count' | 'sum' | 'avg' | 'min' | 'max'

export class Aggregate<Name extends AggregateName = AggregateName, Of extends string = string> {
  readonly name: Name
  readonly of: Of | undefined
  readonly distinct: boolean

  constructor(name: Name, of: Of | undefined, distinct = false) {
    this.name = name
    this.of = of
    this.distinct = distinct
  }
}

/** The number of rows, or of a field's values that are not null. */
export function count<Of extends string = never>(
  field?: Of,
  options?: { distinct?: boolean },
): Aggregate<'count', NoInfer<Of>> {
  if (options) checkOptions('count()', options, ['distinct'])
  return new Aggregate('count', field, options?.distinct)
}
export const sum = <Of extends string>(field: Of): Aggregate<'sum', Of> => new Aggregate('sum', field)
export const avg = <Of extends string>(field: Of): Aggregate<'avg', Of> => new Aggregate('avg', field)
export const min = <Of extends string>(field: Of): Aggregate<'min', Of> => new Aggregate('min', field)
export const max = <Of extends string>(field: Of): Aggregate<'max', Of> => new Aggregate('max', field)

/** A count, or a sum of whole numbers. The database keeps it whole, and it may be compared with any number. */
export const tallyType: FieldType<number> = {
  ...floatType,
  sql: 'numeric',
  load(value) {
    const number = Number(value)
    if (Number.isSafeInteger(number) || !Number.isFinite(number)) return number
    throw new KilonovaError('KN_BAD_VALUE', "It is past 2^53, so a number would round it. Use cast('bigint').")
  },
}

function aggregateType(name: AggregateName, type: FieldType | undefined): FieldType | undefined {
  if (name === 'min' || name === 'max' || (name !== 'count' && type?.name === 'interval')) return type
  if (name === 'count' || (name === 'sum' && (type?.name === 'integer' || type?.name === 'id' || type === tallyType)))
    return tallyType
  if (type?.name === 'integer' || type?.name === 'id' || type?.name === 'float') return floatType
  return name === 'sum' && type?.name === 'bigint' ? bigintType : type && decimalType
}

/** For the types that PostgreSQL can sort, and has no `min` or `max` of. */
function extreme(name: 'min' | 'max', { sql: value, type }: Expression, clauses: Sql): Sql | undefined {
  if (type?.sql === 'boolean') return sql`${raw(name === 'min' ? 'bool_and' : 'bool_or')}(${value})${clauses}`
  if (type?.sql === 'uuid') return sql`(${raw(name)}(${value}::text collate "C")${clauses})::uuid`
  if (type?.sql !== 'bytea' && type?.sql !== 'jsonb' && !type?.bound) return undefined
  return sql`(array_agg(${value} order by ${value} ${raw(name === 'min' ? 'asc' : 'desc')} nulls last)${clauses})[1]`
}

const SUMMABLE_TYPES = ['id', 'integer', 'bigint', 'float', 'decimal', 'interval']

const NO_CLAUSES = raw('')

/** `clauses` are FILTER and OVER. */
export function aggregated(
  { name, distinct, of: field }: Aggregate,
  of: Expression | undefined,
  clauses: Sql = NO_CLAUSES,
): Expression {
  if (of && (name !== 'count' || distinct)) refuseEncrypted({ ...of, name: field }, 'aggregate')
  if ((name === 'sum' || name === 'avg') && of?.type && !SUMMABLE_TYPES.includes(of.type.name)) {
    throw new KilonovaError(
      'KN_BAD_QUERY',
      `${name}() needs numbers, and "${field}" is of type ${of.type.name}. Name a numeric field, or cast it in sql\`…\`.`,
    )
  }
  const type = aggregateType(name, of?.type)
  const call = sql`${raw(name)}(${raw(distinct ? 'distinct ' : '')}${of?.sql ?? raw('*')})${clauses}`
  return {
    sql: (of && (name === 'min' || name === 'max') && extreme(name, of, clauses)) || call,
    type,
    isAggregate: true,
    nullable: name !== 'count',
    redacted: name !== 'count' && of?.redacted,
  }
}

/** What a query yields: its columns, the SQL that lists them, and the work left to do on each row read. */
export interface Selection {
  readonly columns: Expressions
  readonly list: Sql
  readonly load: ((row: Record<string, unknown>, cipher: Cipher) => void) | undefined
  /** The columns that `load` makes non-enumerable. */
  readonly hidden: readonly string[]
  /** The schema whose rows these are, though they may have other properties than its columns. */
  readonly rowOf?: Schema | undefined
}

function loaderFor(columns: Expressions): Pick<Selection, 'load' | 'hidden'> {
  const hidden = [...columns].flatMap(([name, { redacted }]) => (redacted ? [name] : []))
  const steps = [...columns].flatMap(([name, { type }]) => (type?.load ? [{ name, convert: type.load }] : []))
  const sealed = [...columns].flatMap(([name, { type }]) => (type?.plain ? [[name, type] as const] : []))
  function load(row: Record<string, unknown>, cipher: Cipher): void {
    for (const [name, type] of sealed) if (row[name] !== null) row[name] = decrypted(type, row[name], cipher, name)
    for (const { name, convert } of steps) {
      const value = row[name]
      try {
        const loaded = value === null ? null : converted(value, convert)
        if (loaded !== value) row[name] = loaded
      } catch (cause) {
        throw new KilonovaError('KN_BAD_VALUE', `"${name}" cannot be read. ${messageOf(cause)}`, { cause })
      }
    }
    for (const name of hidden) hide(row, name)
  }
  return { load: steps.length + sealed.length + hidden.length > 0 ? load : undefined, hidden }
}

export function selecting(columns: Expressions, rowOf?: Schema): Selection {
  const list = sql.join([...columns].map(([name, column]) => sql`${column.sql} as ${raw(quote(name))}`))
  return { columns, list, rowOf, ...loaderFor(columns) }
}

/** The columns of a table or subquery, as seen from a query that calls it `alias`. */
export function columnsUnder(alias: string, columns: ReadonlyMap<string, ColumnSpec | Expression>): Expressions {
  return new Map(
    [...columns].map(([name, given]) => {
      const { type, nullable, redacted } = given
      const column = 'column' in given ? given.column : name
      const columnName = 'column' in given ? (column === name ? undefined : column) : given.columnName
      return [name, { sql: raw(`${quote(alias)}.${quote(column)}`), type, nullable, redacted, columnName }]
    }),
  )
}

const wholeRows = new WeakMap<Schema, Selection>()

/** Every column of a schema, worked out once. */
export function wholeRow(schema: Schema): Selection {
  let selection = wholeRows.get(schema)
  if (!selection) {
    const columns = columnsUnder(schema.name, schema.columns)
    const items = [...schema.columns].map(
      ([name, { column }]) => `${quote(schema.name)}.${quote(column)}${column === name ? '' : ` as ${quote(name)}`}`,
    )
    const list = raw(items.join(', '))
    selection = { columns, list, rowOf: undefined, ...loaderFor(columns) }
    wholeRows.set(schema, selection)
  }
  return selection
}
