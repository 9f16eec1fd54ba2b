import { KilonovaError } from '../../base/error.ts'
import { checkOptions, oneOf } from '../../base/options.ts'
import { Sql } from '../sql/sql.ts'
import { type FieldType, Invalid } from './field-type.ts'
import { checkSqlName } from './names.ts'

/**
 * `() => OtherSchema`. It is typed as any object because TypeScript would otherwise work out the function's result
 * at once, and two schemas that name each other would have no type.
 */
export type SchemaThunk = object

const ACTIONS = ['restrict', 'cascade', 'set null', 'set default'] as const

/** Whether a constraint may wait for the commit: always (`deferred`), or after `set constraints … deferred` (`immediate`). */
export type Deferral = 'deferred' | 'immediate'

export interface ForeignKeyOptions {
  /** What deleting the other row does to this one. Default `restrict`: the delete is refused. */
  onDelete?: (typeof ACTIONS)[number]
  /** The same, for a change of the other row's key. */
  onUpdate?: (typeof ACTIONS)[number]
  deferrable?: Deferral
}

export interface ReferenceOptions extends ForeignKeyOptions {
  /** The field referred to. Default: the primary key. */
  field?: string
}

export function checkForeignKeyOptions({ onDelete, onUpdate, deferrable }: ForeignKeyOptions): void {
  oneOf('onDelete', onDelete, ACTIONS)
  oneOf('onUpdate', onUpdate, ACTIONS)
  oneOf('deferrable', deferrable, ['deferred', 'immediate'])
}

export interface FieldSpec {
  readonly type: FieldType
  /** The column's name, if the schema is not to derive it. */
  readonly column?: string
  readonly nullable?: boolean
  /** A value, a function that makes one, or SQL that the database evaluates. */
  readonly default?: unknown
  readonly identity?: boolean
  /** An identity that a new column makes in the older way, as `serial` does. */
  readonly serial?: boolean
  readonly generated?: Sql
  readonly filled?: boolean
  readonly primaryKey?: boolean
  readonly unique?: boolean
  readonly index?: boolean
  readonly virtual?: boolean
  readonly redacted?: boolean
  readonly encrypted?: { readonly allowPlain?: boolean } | undefined
  /** It is redacted only for being encrypted, so a form that is sent back must still have it. */
  readonly fillsForms?: boolean | undefined
  readonly stamp?: 'insert' | 'update'
  readonly reference?: ReferenceOptions & { readonly target: SchemaThunk }
}

/** The kinds of column whose values are all strings in a row. */
export type StringKind = 'text' | 'decimal' | 'date' | 'uuid' | 'time' | 'interval' | 'tsvector'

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

  /** The column's name, where it is not the field's: `.column('zip code')`. */
  column(name: string): Field<Value, Traits> {
    checkSqlName(name, 'column()')
    return new Field({ ...this.spec, column: name })
  }

  /** The column's type, where it is not the field's usual one and reads alike: a domain, `real`, `timestamp(3)`, `inet`. */
  storedAs(type: string): Field<Value, Traits> {
    if (typeof type !== 'string' || type.trim() === '')
      throw new KilonovaError('KN_BAD_SCHEMA', "storedAs() takes a PostgreSQL type, such as 'inet'.")
    return new Field({ ...this.spec, type: { ...this.spec.type, storedAs: type } })
  }

  /** The database computes it from the row's other columns, and nothing may write it: sql`price * quantity`. */
  generated(expression: Sql): Field<Value, Traits | 'optional' | 'generated'> {
    if (!(expression instanceof Sql))
      throw new KilonovaError('KN_BAD_SCHEMA', 'generated() takes sql`…`. For what a trigger fills, use filled().')
    return new Field({ ...this.spec, generated: expression })
  }

  /** A new row may leave it out, since the database fills it: by a trigger, a sequence or a domain's default. */
  filled(): Field<Value, Traits | 'optional'> {
    return new Field({ ...this.spec, filled: true })
  }

  /** The repo sets this `datetime` when the row is inserted; or with `update`, each time that it is written. */
  stamp(when: 'insert' | 'update'): Field<Value, Traits | 'optional'> {
    if (this.spec.type.name !== 'datetime' || (when !== 'insert' && when !== 'update'))
      throw new KilonovaError('KN_BAD_SCHEMA', "stamp() is for a field.datetime(), and takes 'insert' or 'update'.")
    return new Field({ ...this.spec, stamp: when })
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
    checkOptions('references()', options, ['field', 'onDelete', 'onUpdate', 'deferrable'])
    checkForeignKeyOptions(options)
    return new Field({ ...this.spec, reference: { ...options, target } })
  }

  /** Can be cast and validated, and is never stored. */
  virtual(): Field<Value, Traits | 'virtual'> {
    return new Field({ ...this.spec, virtual: true })
  }

  /** Stays out of logs, errors, inspection and JSON: on a row, the property is readable but not enumerable. */
  redacted(): Field<Value, Traits> {
    return new Field({ ...this.spec, redacted: true, fillsForms: false })
  }

  /**
   * Stored encrypted with the repo's `keys`, and redacted. The database cannot compare or sort it. `allowPlain` also reads
   * the values that the column had before, until `kilonova db rotate-keys` has encrypted them.
   */
  encrypted(options: { allowPlain?: boolean } = {}): Field<Value, Traits> {
    checkOptions('encrypted()', options, ['allowPlain'])
    if (options.allowPlain !== undefined && typeof options.allowPlain !== 'boolean')
      throw new KilonovaError('KN_BAD_OPTION', 'allowPlain must be true or false.')
    return new Field({
      ...this.spec,
      encrypted: { ...options },
      redacted: true,
      fillsForms: this.spec.fillsForms ?? !this.spec.redacted,
    })
  }
}

export function isSecret(spec: Pick<FieldSpec, 'redacted'> & { type?: FieldType | undefined }): boolean {
  return spec.redacted === true || spec.type?.hasSecrets === true
}

/** What a new row gets when it says nothing. `undefined` leaves it to the database. */
export function defaultValue(spec: FieldSpec): unknown {
  if (spec.default instanceof Sql) return undefined
  if (typeof spec.default === 'function') return spec.default()
  if (typeof spec.default !== 'object' || spec.default === null) return spec.default
  // A clone would lose the class of a custom type's value.
  const { toJson, fromJson, name, item } = spec.type
  return (item?.name ?? name) === 'custom' ? fromJson?.(toJson?.(spec.default)) : structuredClone(spec.default)
}

export function hide(row: object, name: string): void {
  Object.defineProperty(row, name, { enumerable: false })
}
