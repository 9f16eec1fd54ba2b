import { KilonovaError } from '../../base/error.ts'
import { inline, quote, raw, Sql } from '../sql/sql.ts'
import type { Association } from './association.ts'
import { cannotEncrypt, encryptedType, readsValueOf } from './encrypted-type.ts'
import { Field, type FieldSpec } from './field.ts'
import { checkSqlName, isPropertyName, joinTable, quoteTable, snakeCase, splitTable } from './names.ts'
import { checkSchemaOptions, partOf, type SchemaOptions } from './options.ts'

export type Shape = Readonly<Record<string, { readonly kind: string }>>

export interface ColumnSpec extends FieldSpec {
  readonly column: string
}

/** Describes a table, or with no table name an embed or a form. */
export class Schema<S extends Shape = Shape> {
  declare readonly '~shape': S
  readonly table: string
  /** @internal The table without its namespace. A query knows it by this, and so do the server's errors. */
  readonly name: string
  /** @internal The table, for SQL. */
  readonly quoted: string
  /** @internal Every field, virtual ones included. */
  readonly fields = new Map<string, FieldSpec>()
  /** @internal The fields that are stored. */
  readonly columns = new Map<string, ColumnSpec>()
  /** @internal */
  readonly associations = new Map<string, Association>()
  /** @internal */
  readonly primaryKey: readonly string[]
  /** @internal The fields that are encrypted. */
  readonly encrypted: readonly string[]
  /** @internal */
  readonly options: SchemaOptions

  /** @internal */
  constructor(table: string, shape: S, options: SchemaOptions = {}) {
    this.table = table
    this.name = table && splitTable(table).name
    this.quoted = table && quoteTable(table)
    this.options = options
    for (const [name, member] of Object.entries(shape)) {
      if (!isPropertyName(name)) {
        throw new KilonovaError(
          'KN_BAD_SCHEMA',
          `The field "${name}" of ${this.label} needs a name of letters, digits and "_", at most 63 bytes long. Give any other to .column().`,
        )
      }
      if (member instanceof Field) {
        this.fields.set(name, member.spec)
        if (!member.spec.virtual) this.columns.set(name, asColumn(this, name, member.spec))
      } else if (typeof member === 'object' && 'target' in member && typeof member.target === 'function') {
        this.associations.set(name, member as Association)
      } else {
        throw new KilonovaError(
          'KN_BAD_SCHEMA',
          `"${name}" in ${this.label} must be like field.string() or hasMany(() => Other, 'key').`,
        )
      }
    }
    this.primaryKey = [...this.columns].filter(([, spec]) => spec.primaryKey).map(([name]) => name)
    this.encrypted = [...this.columns].filter(([, spec]) => spec.encrypted).map(([name]) => name)
    Object.freeze(this)
  }

  /** @internal */
  get label(): string {
    return this.table ? `"${this.table}"` : 'this schema'
  }
}

function asColumn(schema: Schema, name: string, spec: FieldSpec): ColumnSpec {
  if (spec.column !== undefined && !schema.table)
    throw new KilonovaError('KN_BAD_SCHEMA', `"${name}" is in an embed or a form, which has no columns to name.`)
  if (spec.generated && (!schema.table || spec.default !== undefined || spec.identity))
    throw new KilonovaError('KN_BAD_SCHEMA', `"${name}" is generated, so it must be a table's column with no default.`)
  const column = spec.column ?? (schema.options.naming ? snakeCase(name) : name)
  checkSqlName(column, `The column of "${name}"`)
  const twin = fieldAt(schema, column)
  if (twin === undefined)
    return { ...spec, column, type: spec.encrypted ? encryptedType(schema.table, name, spec) : spec.type }
  throw new KilonovaError(
    'KN_BAD_SCHEMA',
    `"${twin}" and "${name}" of ${schema.label} are both the column "${column}".`,
  )
}

/** Looks a name up, or says which names there are. */
export function lookUp<T>(members: ReadonlyMap<string, T>, name: string, kind: string, owner: string): T {
  const found = members.get(name)
  if (found !== undefined) return found
  const known = [...members.keys()].join(', ') || 'none'
  throw new KilonovaError(
    'KN_BAD_QUERY',
    `There is no ${kind} ${JSON.stringify(String(name).slice(0, 63))} in ${owner}. It has: ${known}.`,
  )
}

export function fieldOf(schema: Schema, name: string): FieldSpec {
  return lookUp(schema.fields, name, 'field', schema.label)
}

export function columnOf(schema: Schema, name: string): ColumnSpec {
  return lookUp(schema.columns, name, 'stored field', schema.label)
}

/** A field's column, for SQL. */
export const quotedColumn = (schema: Schema, name: string): string => quote(columnOf(schema, name).column)

/** A field's column, in a statement that knows the table as `alias`. */
export function columnIn(schema: Schema, name: string, alias: string = schema.name): Sql {
  return raw(`${quote(alias)}.${quotedColumn(schema, name)}`)
}

/** The field that stands for a column. */
export function fieldAt(schema: Schema, column: string | undefined): string | undefined {
  for (const [name, spec] of schema.columns) if (spec.column === column) return name
  return undefined
}

/** Describes a table. The types of its rows follow from this, with no generation step. */
export function schema<S extends Shape>(
  table: string,
  shape: S,
  options: SchemaOptions<NoInfer<keyof S & string>> = {},
): Schema<S> {
  const parts = splitTable(table)
  for (const part of [parts.namespace ?? parts.name, parts.name]) checkSqlName(part, `The table "${table}"`)
  const made = new Schema(joinTable(parts), shape, options)
  checkSchemaOptions(table, options, (name) => {
    if (columnOf(made, name).encrypted) throw cannotEncrypt(name, 'be in an index or a foreign key')
  })
  refuseSqlOnEncrypted(made)
  return made
}

function refuseSqlOnEncrypted({ columns, options: { indexes = [], checks = {} } }: Schema): void {
  const fragments = [
    ...indexes.flatMap(({ on, where }) => [where, ...on.map((part) => partOf(part).field)]),
    ...Object.values(checks),
    ...[...columns.values()].map(({ generated }) => generated),
  ].filter((fragment) => fragment instanceof Sql)
  for (const [name, { column, encrypted }] of columns)
    if (encrypted && fragments.some((fragment) => readsValueOf(inline(fragment), column)))
      throw cannotEncrypt(name, 'be in an index, a check or a generated column, other than with "is null"')
}

/** Describes values that live inside another schema's `jsonb` column. See `field.embedsOne` and `field.embedsMany`. */
export function embedded<S extends Readonly<Record<string, Field>>>(shape: S): Schema<S> {
  return new Schema('', shape)
}
