import { KilonovaError } from '../../base/error.ts'
import { checkOptions } from '../../base/options.ts'
import type { Sql } from '../sql/sql.ts'
import type { Association } from './association.ts'
import { Field, type FieldSpec } from './field.ts'

export type Shape = Readonly<Record<string, { readonly kind: string }>>

export interface Index<Name extends string = string> {
  /** Fields, or expressions such as sql`lower(email)`. */
  on: readonly (Name | Sql)[]
  unique?: boolean
  /** Makes it a partial index. */
  where?: Sql
  name?: string
}

export interface SchemaOptions<Name extends string = string> {
  indexes?: readonly Index<Name>[]
  /** Check constraints by name. */
  checks?: Readonly<Record<string, Sql>>
}

/** Describes a table, or with no table name an embed or a form. */
export class Schema<S extends Shape = Shape> {
  declare readonly '~shape': S
  readonly table: string
  /** @internal Every field, virtual ones included. */
  readonly fields = new Map<string, FieldSpec>()
  /** @internal The fields that are stored. */
  readonly columns = new Map<string, FieldSpec>()
  /** @internal */
  readonly associations = new Map<string, Association>()
  /** @internal */
  readonly primaryKey: readonly string[]
  /** @internal */
  readonly options: SchemaOptions

  /** @internal */
  constructor(table: string, shape: S, options: SchemaOptions = {}) {
    this.table = table
    this.options = options
    for (const [name, member] of Object.entries(shape)) {
      checkName(name, `The field "${name}" of ${this.label}`)
      if (member instanceof Field) {
        this.fields.set(name, member.spec)
        if (!member.spec.virtual) this.columns.set(name, member.spec)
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
    Object.freeze(this)
  }

  /** @internal */
  get label(): string {
    return this.table ? `"${this.table}"` : 'this schema'
  }
}

/** PostgreSQL cuts a longer name short in silence. */
function checkName(name: string, subject: string): void {
  if (/^[\p{L}_][\p{L}\d_]*$/u.test(name) && name !== '__proto__' && Buffer.byteLength(name) <= 63) return
  throw new KilonovaError('KN_BAD_SCHEMA', `${subject} needs a name of letters, digits and "_", at most 63 bytes long.`)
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

export function columnOf(schema: Schema, name: string): FieldSpec {
  return lookUp(schema.columns, name, 'stored field', schema.label)
}

/** Describes a table. The types of its rows follow from this, with no generation step. */
export function schema<S extends Shape>(
  table: string,
  shape: S,
  options: SchemaOptions<NoInfer<keyof S & string>> = {},
): Schema<S> {
  checkName(table, `The table "${table}"`)
  checkOptions(`schema('${table}')`, options, ['indexes', 'checks'])
  const made = new Schema(table, shape, options)
  for (const index of options.indexes ?? []) {
    checkOptions(`An index of "${table}"`, index, ['on', 'unique', 'where', 'name'])
    const { on, name } = index
    if (name !== undefined) checkName(name, `The index "${name}"`)
    for (const part of on) if (typeof part === 'string') columnOf(made, part)
  }
  for (const name of Object.keys(options.checks ?? {})) checkName(name, `The check "${name}"`)
  return made
}

/** Describes values that live inside another schema's `jsonb` column. See `field.embedsOne` and `field.embedsMany`. */
export function embedded<S extends Readonly<Record<string, Field>>>(shape: S): Schema<S> {
  return new Schema('', shape)
}
