// What a schema says of its table, besides its fields.
import { KilonovaError } from '../../base/error.ts'
import { checkOptions, oneOf } from '../../base/options.ts'
import { Sql } from '../sql/sql.ts'
import { checkForeignKeyOptions, type Deferral, type ForeignKeyOptions, type SchemaThunk } from './field.ts'
import { checkSqlName } from './names.ts'

export interface IndexPart<Name extends string = string> {
  field: Name | Sql
  /** An operator class, such as `gin_trgm_ops`. */
  opclass?: string
  direction?: 'asc' | 'desc'
  nulls?: 'first' | 'last'
}

export interface Index<Name extends string = string> {
  /** Fields, or expressions such as sql`lower(email)`. */
  on: readonly (Name | Sql | IndexPart<Name>)[]
  unique?: boolean
  /** Makes it a partial index. */
  where?: Sql
  /** The method, such as `gin`, `gist`, `brin` or `hnsw`. Default `btree`. */
  using?: string
  /** Fields that it holds, and is not sorted by. */
  include?: readonly Name[]
  /** For a unique index on plain fields of all rows. */
  deferrable?: Deferral
  name?: string
}

export interface ForeignKey<Name extends string = string> extends ForeignKeyOptions {
  fields: readonly Name[]
  /** `() => Other`. */
  references: SchemaThunk
  /** The other schema's fields, in the same order. Default: its primary key. */
  to?: readonly string[]
  name?: string
}

export interface SchemaOptions<Name extends string = string> {
  /** With `snake_case`, the field `monthlyPrice` is the column `monthly_price`. */
  naming?: 'snake_case'
  /** It stands for a view, which a migration of your own makes. */
  view?: boolean
  indexes?: readonly Index<Name>[]
  /** Those of several fields. For one, a field has `.references()`. */
  foreignKeys?: readonly ForeignKey<Name>[]
  /** Check constraints by name. */
  checks?: Readonly<Record<string, Sql>>
  /** Extensions that its indexes, checks or defaults need. A generated migration creates them. */
  extensions?: readonly string[]
}

export const partOf = (part: Index['on'][number]): IndexPart =>
  typeof part === 'string' || part instanceof Sql ? { field: part } : part

/** The fields of an index, if it holds no expression. */
export function plainFieldsOf({ on }: Index): string[] | undefined {
  const fields = on.map((part) => partOf(part).field)
  return fields.every((field) => typeof field === 'string') ? fields : undefined
}

/** Only a constraint can be deferred or named in ON CONFLICT, and only an index can be partial or hold an expression. */
export const isConstraint = ({ unique, where, using, on }: Index): boolean =>
  unique === true && !where && !using && on.every((part) => typeof part === 'string')

function checkIndex(table: string, index: Index, checkField: (name: string) => void): void {
  const subject = `An index of "${table}"`
  checkOptions(subject, index, ['on', 'unique', 'where', 'using', 'include', 'deferrable', 'name'])
  if (index.name !== undefined) checkSqlName(index.name, `The index "${index.name}"`)
  for (const part of index.on.map(partOf)) {
    checkOptions(subject, part, ['field', 'opclass', 'direction', 'nulls'])
    oneOf('direction', part.direction, ['asc', 'desc'])
    oneOf('nulls', part.nulls, ['first', 'last'])
    if (!(part.field instanceof Sql)) checkField(part.field)
  }
  index.include?.forEach(checkField)
  oneOf('deferrable', index.deferrable, ['deferred', 'immediate'])
  if (index.deferrable && !isConstraint(index))
    throw new KilonovaError(
      'KN_BAD_SCHEMA',
      `${subject} can be deferrable only if unique, on plain fields of all rows.`,
    )
}

export function checkSchemaOptions(table: string, options: SchemaOptions, checkField: (name: string) => void): void {
  checkOptions(`schema('${table}')`, options, ['naming', 'view', 'indexes', 'foreignKeys', 'checks', 'extensions'])
  oneOf('naming', options.naming, ['snake_case'])
  for (const index of options.indexes ?? []) checkIndex(table, index, checkField)
  for (const key of options.foreignKeys ?? []) {
    const known = ['fields', 'references', 'to', 'name', 'onDelete', 'onUpdate', 'deferrable'] as const
    checkOptions(`A foreign key of "${table}"`, key, known)
    checkForeignKeyOptions(key)
    if (key.name !== undefined) checkSqlName(key.name, `The foreign key "${key.name}"`)
    key.fields.forEach(checkField)
  }
  for (const name of Object.keys(options.checks ?? {})) checkSqlName(name, `The check "${name}"`)
  if (options.view && (options.indexes || options.foreignKeys || options.checks))
    throw new KilonovaError('KN_BAD_SCHEMA', `"${table}" is a view. Make its indexes in the migration that makes it.`)
}
