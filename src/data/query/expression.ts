import { KilonovaError, messageOf } from '../../base/error.ts'
import { checkOptions } from '../../base/options.ts'
import { type FieldSpec, hide } from '../schema/field.ts'
import type { FieldType } from '../schema/field-type.ts'
import { bigintType, decimalType, floatType } from '../schema/number-types.ts'
import type { Schema } from '../schema/schema.ts'
import { converted } from '../sql/as-read.ts'
import { quote, raw, type Sql, sql } from '../sql/sql.ts'

/** Something that a query can select, filter or order by. A fragment of the user's has no type. */
export interface Expression {
  readonly sql: Sql
  readonly type?: FieldType | undefined
  readonly nullable?: boolean | undefined
  readonly redacted?: boolean | undefined
  readonly isAggregate?: boolean
}

export type Expressions = ReadonlyMap<string, Expression>

type AggregateName = 'count' | 'sum' | 'avg' | 'min' | 'max'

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
export const tallyType: FieldType<number> = { ...floatType, sql: 'numeric' }

function aggregateType(name: AggregateName, type: FieldType | undefined): FieldType | undefined {
  if (name === 'min' || name === 'max') return type
  if (name === 'count' || (name === 'sum' && type?.name === 'integer')) return tallyType
  if (type?.name === 'integer' || type?.name === 'id' || type?.name === 'float') return floatType
  return name === 'sum' && type?.name === 'bigint' ? bigintType : type && decimalType
}

/** For the types that PostgreSQL can sort, and has no `min` or `max` of. */
function extreme(name: 'min' | 'max', { sql: value, type }: Expression): Sql | undefined {
  if (type?.sql === 'boolean') return sql`${raw(name === 'min' ? 'bool_and' : 'bool_or')}(${value})`
  if (type?.sql === 'uuid') return sql`${raw(name)}(${value}::text collate "C")::uuid`
  if (type?.sql !== 'bytea' && type?.sql !== 'jsonb') return undefined
  return sql`(array_agg(${value} order by ${value} ${raw(name === 'min' ? 'asc' : 'desc')} nulls last))[1]`
}

const NUMBER_TYPES = ['id', 'integer', 'bigint', 'float', 'decimal']

export function aggregated({ name, distinct, of: field }: Aggregate, of: Expression | undefined): Expression {
  if ((name === 'sum' || name === 'avg') && of?.type && !NUMBER_TYPES.includes(of.type.name)) {
    throw new KilonovaError(
      'KN_BAD_QUERY',
      `${name}() needs numbers, and "${field}" is of type ${of.type.name}. Name a numeric field, or cast it in sql\`…\`.`,
    )
  }
  const type = aggregateType(name, of?.type)
  const call = sql`${raw(name)}(${raw(distinct ? 'distinct ' : '')}${of?.sql ?? raw('*')})`
  return {
    sql: (of && (name === 'min' || name === 'max') && extreme(name, of)) || call,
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
  readonly load: ((row: Record<string, unknown>) => void) | undefined
  /** The columns that `load` makes non-enumerable. */
  readonly hidden: readonly string[]
}

function loaderFor(columns: Expressions): Pick<Selection, 'load' | 'hidden'> {
  const hidden = [...columns].flatMap(([name, { redacted }]) => (redacted ? [name] : []))
  const steps = [...columns].flatMap(([name, { type }]) => (type?.load ? [{ name, convert: type.load }] : []))
  function load(row: Record<string, unknown>): void {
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
  return { load: steps.length + hidden.length > 0 ? load : undefined, hidden }
}

export function selecting(columns: Expressions): Selection {
  const list = sql.join([...columns].map(([name, column]) => sql`${column.sql} as ${raw(quote(name))}`))
  return { columns, list, ...loaderFor(columns) }
}

/** The columns of a table or subquery, as seen from a query that calls it `alias`. */
export function columnsUnder(alias: string, columns: ReadonlyMap<string, FieldSpec | Expression>): Expressions {
  return new Map(
    [...columns].map(([name, { type, nullable, redacted }]) => [
      name,
      { sql: raw(`${quote(alias)}.${quote(name)}`), type, nullable, redacted },
    ]),
  )
}

const wholeRows = new WeakMap<Schema, Selection>()

/** Every column of a schema, worked out once. */
export function wholeRow(schema: Schema): Selection {
  let selection = wholeRows.get(schema)
  if (!selection) {
    const columns = columnsUnder(schema.table, schema.columns)
    const list = raw([...columns.keys()].map((name) => `${quote(schema.table)}.${quote(name)}`).join(', '))
    selection = { columns, list, ...loaderFor(columns) }
    wholeRows.set(schema, selection)
  }
  return selection
}
