import { KilonovaError } from '../../base/error.ts'
import { checkOptions, oneOf } from '../../base/options.ts'
import { Sql } from '../sql/sql.ts'
import { type FieldType, Invalid } from './field-type.ts'

/**
 * `() => OtherSchema`. It is typed as any object because TypeScript would otherwise work out the function's result
 * at once, and two schemas that name each other would have no type.
 */
export type SchemaThunk = object

export interface ReferenceOptions {
  /** The field referred to. Default: the primary key. */
  field?: string
  /** What deleting the other row does to this one. Default `restrict`: the delete is refused. */
  onDelete?: 'restrict' | 'cascade' | 'set null'
}

export interface FieldSpec {
  readonly type: FieldType
  readonly nullable?: boolean
  /** A value, a function that makes one, or SQL that the database evaluates. */
  readonly default?: unknown
  readonly identity?: boolean
  readonly primaryKey?: boolean
  readonly unique?: boolean
  readonly index?: boolean
  readonly virtual?: boolean
  readonly redacted?: boolean
  readonly stamp?: 'insert' | 'update'
  readonly reference?: ReferenceOptions & { readonly target: SchemaThunk }
}

/** The kinds of column whose values are all strings in a row. */
export type StringKind = 'text' | 'decimal' | 'date' | 'uuid'

/** One field of a schema. Each method returns a new field. `Traits` records, for types only, what is special about it. */
export class Field<Value = unknown, Traits extends string = string> {
  declare readonly '~value': Value
  declare readonly '~traits': Traits
  readonly kind = 'field'
  /** @internal */
  readonly spec: FieldSpec

  /** @internal */
  constructor(spec: FieldSpec) {
    this.spec = Object.freeze(spec)
  }

  nullable(): Field<Value | null, Traits | 'optional'> {
    return new Field({ ...this.spec, nullable: true })
  }

  /** A value, a function that is called for each insert, or SQL such as sql`now()`. */
  default(value: Value | (() => Value) | Sql): Field<Value, Traits | 'optional'> {
    const isComputed = value === null || value instanceof Sql || typeof value === 'function'
    const checked = isComputed ? value : this.spec.type.cast(value, 'UTC')
    if (checked instanceof Invalid)
      throw new KilonovaError('KN_BAD_SCHEMA', `The default of a ${this.spec.type.name} field ${checked.message}.`)
    return new Field({ ...this.spec, default: checked })
  }

  /** Mark several fields for a composite key. */
  primaryKey(): Field<Value, Traits | 'key'> {
    return new Field({ ...this.spec, primaryKey: true })
  }

  unique(): Field<Value, Traits> {
    return new Field({ ...this.spec, unique: true })
  }

  index(): Field<Value, Traits> {
    return new Field({ ...this.spec, index: true })
  }

  /** A foreign key: `.references(() => User)`. */
  references(target: SchemaThunk, options: ReferenceOptions = {}): Field<Value, Traits> {
    checkOptions('references()', options, ['field', 'onDelete'])
    oneOf('onDelete', options.onDelete, ['restrict', 'cascade', 'set null'])
    return new Field({ ...this.spec, reference: { ...options, target } })
  }

  /** Can be cast and validated, and is never stored. */
  virtual(): Field<Value, Traits | 'virtual'> {
    return new Field({ ...this.spec, virtual: true })
  }

  /** Stays out of logs, errors, inspection and JSON: on a row, the property is readable but not enumerable. */
  redacted(): Field<Value, Traits> {
    return new Field({ ...this.spec, redacted: true })
  }
}

export function isSecret(spec: Pick<FieldSpec, 'redacted'> & { type?: FieldType | undefined }): boolean {
  return spec.redacted === true || spec.type?.hasSecrets === true
}

/** What a new row gets when it says nothing. `undefined` leaves it to the database. */
export function defaultValue(spec: FieldSpec): unknown {
  if (spec.default instanceof Sql) return undefined
  if (typeof spec.default === 'function') return spec.default()
  return typeof spec.default === 'object' ? structuredClone(spec.default) : spec.default
}

export function hide(row: object, name: string): void {
  Object.defineProperty(row, name, { enumerable: false })
}
