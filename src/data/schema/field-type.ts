/** Why a value does not fit a type, in words for the person who typed it. */
export class Invalid {
  readonly message: string

  constructor(message: string) {
    this.message = message
  }
}

/** How one kind of value is checked, stored and read. Methods never see `null`. */
export interface FieldType<T = unknown> {
  readonly name: string
  /** The column's type. */
  readonly sql: string
  /** Accepts a `T`, or its JSON or form spelling. */
  cast(input: unknown, timeZone: string): T | Invalid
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
  /** The type of an array's items. */
  readonly item?: FieldType
  /** Holds a redacted value somewhere inside. */
  readonly hasSecrets?: boolean
}
