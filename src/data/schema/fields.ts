import { KilonovaError } from '../../base/error.ts'
import { checkOptions, wholeNumber } from '../../base/options.ts'
import { raw } from '../sql/sql.ts'
import { arrayType } from './array-type.ts'
import { embedType } from './embed-type.ts'
import { Field, type ReferenceOptions, type SchemaThunk, type StringKind } from './field.ts'
import type { FieldType } from './field-type.ts'
import type { Row } from './infer.ts'
import { bigintType, decimalType, fixedDecimalType, floatType, idType, integerType } from './number-types.ts'
import type { Schema } from './schema.ts'
import { booleanType, bytesType, enumType, jsonbType, stringType, textType, uuidType } from './text-types.ts'
import { dateType, datetimeType } from './time-types.ts'

export type Json =
  string | number | bigint | boolean | null | readonly Json[] | { readonly [key: string]: Json | undefined }

const of = <T>(type: FieldType<T>): Field<T, never> => new Field({ type })

/** The kinds of field. Each is `not null` until `.nullable()` is called. */
export const field = {
  /** A generated primary key. It is a number; a value past 2^53 is an error, never rounded. */
  id: (): Field<number, 'optional' | 'key'> => new Field({ type: idType, identity: true, primaryKey: true }),
  /** A foreign key to another schema's `field.id()`, with an index. */
  references: (target: SchemaThunk, options?: ReferenceOptions): Field<number, never> =>
    of(idType).references(target, options).index(),
  /** 32 bits. */
  integer: (): Field<number, never> => of(integerType),
  bigint: (): Field<bigint, never> => of(bigintType),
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
  boolean: (): Field<boolean, never> => of(booleanType),
  /** A day of the calendar as `'YYYY-MM-DD'`, never shifted by a time zone. */
  date: (): Field<string, 'date'> => of(dateType),
  /** An instant. */
  datetime: (): Field<Date, never> => of(datetimeType),
  uuid: (): Field<string, 'uuid'> => of(uuidType),
  /** Any JSON. `T` is your word for its shape and is not checked; an embed is. */
  jsonb: <T = Exclude<Json, null>>(): Field<T, never> => new Field({ type: jsonbType }),
  bytes: (): Field<Uint8Array, never> => of(bytesType),
  /** Text with a check constraint, which unlike a PostgreSQL enum can change inside a transaction. */
  enum<const T extends string>(values: readonly T[]): Field<T, never> {
    if (values.length === 0) throw new KilonovaError('KN_BAD_SCHEMA', 'field.enum() needs at least one value.')
    return of(enumType([...values]))
  },
  array<T>(item: Field<T, StringKind>): Field<T[], never> {
    const { spec } = item
    if (spec.type.item || spec.nullable)
      throw new KilonovaError('KN_BAD_SCHEMA', "An array's items cannot be arrays or null. Use field.jsonb().")
    return new Field({ type: arrayType(spec.type), redacted: spec.redacted })
  },
  embedsOne: <S extends Schema>(schema: S): Field<Row<S>, 'embed'> => new Field({ type: embedType(schema, false) }),
  embedsMany: <S extends Schema>(schema: S): Field<Row<S>[], 'embed' | 'optional'> =>
    new Field({ type: embedType(schema, true), default: [] }),
}

/** `inserted_at` and `updated_at`, kept by the repo. Spread it into a schema. */
export function timestamps(): Record<'inserted_at' | 'updated_at', Field<Date, 'optional'>> {
  return {
    inserted_at: new Field({ type: datetimeType, stamp: 'insert', default: raw('now()') }),
    updated_at: new Field({ type: datetimeType, stamp: 'update', default: raw('now()') }),
  }
}
