import { KilonovaError } from '../../base/error.ts'
import { checkOptions, oneOf, wholeNumber } from '../../base/options.ts'
import { raw } from '../sql/sql.ts'
import { arrayType } from './array-type.ts'
import { type CustomType, customType } from './custom-type.ts'
import { embedType } from './embed-type.ts'
import { Field, type ReferenceOptions, type SchemaThunk, type StringKind } from './field.ts'
import type { FieldType } from './field-type.ts'
import type { Row } from './infer.ts'
import { intervalType } from './interval-type.ts'
import { quoteTable } from './names.ts'
import {
  bigintType,
  decimalType,
  fixedDecimalType,
  floatType,
  idType,
  integerType,
  smallintType,
} from './number-types.ts'
import { RANGE_TYPES, type Range, rangeType } from './range-type.ts'
import type { Schema } from './schema.ts'
import {
  booleanType,
  bytesType,
  charType,
  citextType,
  enumType,
  jsonbType,
  stringType,
  textType,
  tsvectorType,
  uuidType,
} from './text-types.ts'
import { dateType, datetimeType, timeType } from './time-types.ts'
import { uuidV7 } from './uuid-v7.ts'

export type Json =
  string | number | bigint | boolean | null | readonly Json[] | { readonly [key: string]: Json | undefined }

const of = <T>(type: FieldType<T>): Field<T, never> => new Field({ type })

const wideIdType = { ...idType, storedAs: 'bigint' }

const KEY_TYPES = {
  bigint: idType,
  integer: integerType,
  smallint: smallintType,
  bigserial: idType,
  serial: integerType,
  smallserial: smallintType,
}

function bigint(): Field<bigint, never>
function bigint(options: { as: 'number' }): Field<number, never>
function bigint(options: { as?: 'number' } = {}): Field<unknown, never> {
  checkOptions('field.bigint()', options, ['as'])
  oneOf('as', options.as, ['number'])
  return options.as ? of(wideIdType) : of(bigintType)
}

/** The kinds of field. Each is `not null` until `.nullable()` is called. */
export const field = {
  /** A generated primary key. It is a number; a value past 2^53 is an error, never rounded. */
  id(options: { type?: keyof typeof KEY_TYPES } = {}): Field<number, 'optional' | 'key'> {
    checkOptions('field.id()', options, ['type'])
    oneOf('type', options.type, Object.keys(KEY_TYPES))
    const { type = 'bigint' } = options
    // Without a type, an integer column will do too.
    const stored = options.type?.startsWith('big') ? wideIdType : KEY_TYPES[type]
    return new Field({ type: stored, identity: true, serial: type.endsWith('serial'), primaryKey: true })
  },
  /** A foreign key to another schema's `field.id()`, with an index. */
  references: (target: SchemaThunk, options?: ReferenceOptions): Field<number, never> =>
    of(idType).references(target, options).index(),
  /** 32 bits. */
  integer: (): Field<number, never> => of(integerType),
  /** 16 bits. */
  smallint: (): Field<number, never> => of(smallintType),
  /** 64 bits, as a bigint. With `{ as: 'number' }`, a value past 2^53 is an error. */
  bigint,
  float: (): Field<number, never> => of(floatType),
  /** An exact number, held as a string such as `'0.10'`. */
  decimal(size?: { precision: number; scale: number }): Field<string, 'decimal'> {
    if (!size) return of(decimalType)
    checkOptions('field.decimal()', size, ['precision', 'scale'])
    return of(fixedDecimalType(wholeNumber('precision', size.precision), wholeNumber('scale', size.scale, 0)))
  },
  /** Text of at most `max` (255) characters. */
  string(options: { max?: number } = {}): Field<string, 'text'> {
    checkOptions('field.string()', options, ['max'])
    return of(stringType(wholeNumber('max', options.max ?? 255)))
  },
  text: (): Field<string, 'text'> => of(textType),
  /** `char(length)`. Its values are read without the spaces that pad them. */
  char: (length: number): Field<string, 'text'> => of(charType(wholeNumber('length', length))),
  /** Text that the database compares without regard to case. */
  citext: (): Field<string, 'text'> => of(citextType),
  /** A document for full-text search, usually `.generated()`. */
  tsvector: (): Field<string, 'tsvector'> => of(tsvectorType),
  boolean: (): Field<boolean, never> => of(booleanType),
  /** A day of the calendar as `'YYYY-MM-DD'`, never shifted by a time zone. */
  date: (): Field<string, 'date'> => of(dateType),
  /** An instant. */
  datetime: (): Field<Date, never> => of(datetimeType),
  /** A time of day as `'hh:mm:ss'`. */
  time: (): Field<string, 'time'> => of(timeType),
  /** A length of time, as an ISO 8601 duration such as `'P1DT2H'`. */
  interval: (): Field<string, 'interval'> => of(intervalType),
  uuid: (): Field<string, 'uuid'> => of(uuidType),
  /** A UUID that each new row is given, and that sorts by when it was made. For a key, add `.primaryKey()`. */
  uuidv7: (): Field<string, 'uuid' | 'optional'> => new Field({ type: uuidType, default: uuidV7 }),
  /** Any JSON. `T` is your word for its shape and is not checked; an embed is. */
  jsonb: <T = Exclude<Json, null>>(): Field<T, never> => new Field({ type: jsonbType }),
  bytes: (): Field<Uint8Array, never> => of(bytesType),
  /** Text with a check constraint, which is easier to change than the PostgreSQL enum that `type` names. */
  enum<const T extends string>(values: readonly T[], options: { type?: string } = {}): Field<T, never> {
    checkOptions('field.enum()', options, ['type'])
    if (values.length === 0) throw new KilonovaError('KN_BAD_SCHEMA', 'field.enum() needs at least one value.')
    const { type } = options
    return of({ ...enumType([...values]), ...(type !== undefined && { enumType: type, storedAs: quoteTable(type) }) })
  },
  /** A range of integers, bigints, decimals, dates or instants: `field.range(field.date())`. */
  range<T>(end: Field<T, StringKind>): Field<Range<T>, never> {
    const { type, nullable, redacted } = end.spec
    const sql = RANGE_TYPES[type.sql.replace(/\(.*/, '')]
    if (sql && !nullable && !redacted && (type.storedAs ?? type.sql) === type.sql)
      return new Field({ type: rangeType(type, sql) })
    throw new KilonovaError(
      'KN_BAD_SCHEMA',
      'field.range() takes a plain field.integer(), bigint(), decimal(), date() or datetime().',
    )
  },
  /** A type of your own, such as an extension's. */
  custom: <T>(type: CustomType<T>): Field<T, never> => of(customType(type)),
  array<T>(item: Field<T, StringKind>): Field<T[], never> {
    const { spec } = item
    if (spec.type.item || spec.nullable)
      throw new KilonovaError('KN_BAD_SCHEMA', "An array's items cannot be arrays or null. Use field.jsonb().")
    const { redacted, encrypted, fillsForms } = spec
    return new Field({ type: arrayType(spec.type), redacted, encrypted, fillsForms })
  },
  embedsOne: <S extends Schema>(schema: S): Field<Row<S>, 'embed'> => new Field({ type: embedType(schema, false) }),
  embedsMany: <S extends Schema>(schema: S): Field<Row<S>[], 'embed' | 'optional'> =>
    new Field({ type: embedType(schema, true), default: [] }),
}

/** `inserted_at` and `updated_at`, kept by the repo. Spread it into a schema. */
export function timestamps(): Record<'inserted_at' | 'updated_at', Field<Date, 'optional'>> {
  const now = field.datetime().default(raw('now()'))
  return { inserted_at: now.stamp('insert'), updated_at: now.stamp('update') }
}
