import { KilonovaError, kindOf } from '../../base/error.ts'

export type ErrorValues = Readonly<Record<string, string | number | boolean | readonly (string | number | boolean)[]>>

/** Why a value is refused: in words for the person who typed it, and as a stable code with the values in those words. */
export class Invalid {
  readonly code: string
  readonly message: string
  readonly values: ErrorValues

  constructor(code: string, message: string, values: ErrorValues = {}) {
    this.code = code
    this.message = message
    this.values = values
  }

  /** In the app's own words, if it gave any. */
  saying(message: string | undefined): Invalid {
    return message === undefined ? this : new Invalid(this.code, message, this.values)
  }
}

export const BLANK: Invalid = new Invalid('required', "can't be blank")

export const notOfType = (type: string, message: string): Invalid => new Invalid('type', message, { type })

export function notAmong(allowed: readonly unknown[]): Invalid {
  const shown = allowed.map((item) => (typeof item === 'number' || typeof item === 'boolean' ? item : String(item)))
  return new Invalid('inclusion', `must be one of: ${allowed.join(', ')}`, { allowed: shown })
}

export const NOT_AN_OBJECT: Invalid = notOfType('object', 'must be an object')

/** For a value in the database that its field cannot read. */
export const misshapen = (stored: unknown, expected: string): KilonovaError =>
  new KilonovaError(
    'KN_BAD_VALUE',
    `The database holds ${kindOf(stored)} where the schema has ${expected}. Migrate the rows.`,
  )

/** How one kind of value is checked, stored and read. Methods never see `null`. */
export interface FieldType<T = unknown> {
  readonly name: string
  /** The column's type, as far as queries need to know it. */
  readonly sql: string
  /** The column's type, where the schema insists on one. Without it, any column that reads like `sql` will do. */
  readonly storedAs?: string | undefined
  /** The extension that has the column's type. */
  readonly extension?: string | undefined
  /** The PostgreSQL enum that has `values`, named as a table is. */
  readonly enumType?: string | undefined
  /** One value is an object or a list. */
  readonly isStructured?: boolean
  /** The type of a range's ends. */
  readonly bound?: FieldType
  /** Accepts a `T`, or its JSON or form spelling. Where that has two meanings, the value `before` decides. */
  cast(input: unknown, timeZone: string, before?: unknown): T | Invalid
  /** Stands in for `cast` in filters, where limits on what can be stored do not apply. */
  readonly comparable?: FieldType<T>
  /** PostgreSQL's text form. */
  write(value: T): string
  /** Finishes a value that the driver read. */
  load?(value: unknown): T
  /** The value inside an embed's JSON, and back. Default: the value itself. */
  toJson?(value: T): unknown
  fromJson?(stored: unknown): T
  /** The values of an enum. */
  readonly values?: readonly string[]
  /** For text that a query has as constants, all that it may be. It then takes the type of what it is beside. */
  readonly constants?: readonly string[]
  /** The type of an array's items. */
  readonly item?: FieldType
  /** For an encrypted column, the type of what it hides. */
  readonly plain?: FieldType
  /** For an encrypted column, that a value which is not encrypted is read as it is. */
  readonly allowPlain?: boolean | undefined
  /** Holds a redacted value somewhere inside. */
  readonly hasSecrets?: boolean
}

/** A type whose filters also take the values that its column may hold, and that it does not let a client store. */
export function alsoFinding<T>(type: FieldType<T>, isStored: (input: unknown) => boolean): FieldType<T> {
  const inFilters = type.comparable ?? type
  const cast = (input: unknown, timeZone: string) => (isStored(input) ? (input as T) : inFilters.cast(input, timeZone))
  return { ...type, comparable: { ...inFilters, cast } }
}
