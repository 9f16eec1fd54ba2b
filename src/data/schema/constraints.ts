import { createHash } from 'node:crypto'
import { KilonovaError } from '../../base/error.ts'
import { SEALED } from '../encryption/cipher.ts'
import { inline, literal, quote } from '../sql/sql.ts'
import type { Deferral, FieldSpec } from './field.ts'
import { referredField, resolveThunk } from './link.ts'
import { namesIn, splitTable } from './names.ts'
import { type ForeignKey, type Index, isConstraint, partOf, plainFieldsOf } from './options.ts'
import { columnOf, fieldAt, quotedColumn, type Schema } from './schema.ts'

/** A constraint or an index that a schema asks for. */
export interface Constraint {
  readonly name: string
  readonly kind: 'constraint' | 'foreignKey' | 'index' | 'uniqueIndex'
  /** What follows `add constraint name`, or `create index name on table`. */
  readonly definition: string
  /** The fields that it concerns. */
  readonly fields: readonly string[]
  /** What the schema says in so many words, as against what it leaves to convention. */
  readonly says?: readonly Said[] | undefined
  /** For a foreign key, the table that it refers to. */
  readonly target?: string | null
}

/** `options` are those of an index: its method, order and so on. `values` are an enum's. */
export type Said = 'name' | 'onDelete' | 'onUpdate' | 'deferrable' | 'options' | 'values'

const saidOf = (given: Partial<Record<Said, unknown>>) => (Object.keys(given) as Said[]).filter((key) => given[key])

const hashOf = (text: string) => createHash('sha256').update(text).digest('hex').slice(0, 8)

/** PostgreSQL's own naming, except that a name past 63 bytes ends in a hash so that it stays distinct. */
function nameFor(...parts: string[]): string {
  const name = parts.join('_')
  if (Buffer.byteLength(name) <= 63) return name
  const start = Buffer.from(name)
    .subarray(0, 54)
    .toString()
    .replace(/\ufffd$/, '')
  return `${start}_${hashOf(name)}`
}

/** The fields that a piece of SQL mentions, in its order. */
export function fieldsIn(schema: Schema, text: string): string[] {
  return [...new Set(namesIn(text).flatMap((name) => fieldAt(schema, name) ?? []))]
}

const nameAfter = (schema: Schema, fields: readonly string[], suffix: string) =>
  nameFor(schema.name, ...fields.map((name) => columnOf(schema, name).column), suffix)

const listOf = (schema: Schema, fields: readonly string[]) =>
  fields.map((name) => quotedColumn(schema, name)).join(', ')

const deferral = (deferrable: Deferral | undefined) => (deferrable ? ` deferrable initially ${deferrable}` : '')

function partSql(schema: Schema, part: Index['on'][number]): string {
  const { field, opclass, direction, nulls } = partOf(part)
  const value = typeof field === 'string' ? quotedColumn(schema, field) : `(${inline(field)})`
  return [value, opclass, direction, nulls && `nulls ${nulls}`].filter(Boolean).join(' ')
}

function fromIndex(schema: Schema, index: Index): Constraint {
  const { on, unique, where, using, include, deferrable, name } = index
  const keys = `(${on.map((part) => partSql(schema, part)).join(', ')})`
  const fields = fieldsIn(schema, on.map((part) => partSql(schema, partOf(part).field)).join(', '))
  const list = include?.length ? `${keys} include (${listOf(schema, include)})` : keys
  const options = using || include || deferrable || on.some((part) => partOf(part) === part)
  const says = saidOf({ name, options })
  if (isConstraint(index)) {
    const definition = `unique ${list}${deferral(deferrable)}`
    return { name: name ?? nameAfter(schema, fields, 'key'), kind: 'constraint', definition, fields, says }
  }
  const suffix = where ? 'partial_index' : plainFieldsOf(index) ? 'index' : 'expression_index'
  return {
    name: name ?? nameAfter(schema, fields, suffix),
    kind: unique ? 'uniqueIndex' : 'index',
    definition: `${using ? `using ${quote(using.toLowerCase())} ` : ''}${list}${where ? ` where ${inline(where)}` : ''}`,
    fields,
    says,
  }
}

function fromForeignKey(schema: Schema, key: ForeignKey): Constraint {
  const { fields, name, onDelete, onUpdate, deferrable } = key
  const target = resolveThunk(key.references, `${schema.table}.${fields.join(', ')}`)
  const to = key.to ?? target.primaryKey
  if (fields.length === 0 || to.length !== fields.length) {
    throw new KilonovaError(
      'KN_BAD_SCHEMA',
      `The foreign key (${fields.join(', ')}) of ${schema.label} needs as many fields of ${target.label}. List them in "to".`,
    )
  }
  const action = (event: string, given: string | undefined) =>
    given && given !== 'restrict' ? ` on ${event} ${given}` : ''
  const options = action('update', onUpdate) + action('delete', onDelete) + deferral(deferrable)
  return {
    name: name ?? nameAfter(schema, fields, 'fkey'),
    kind: 'foreignKey',
    definition: `foreign key (${listOf(schema, fields)}) references ${target.quoted} (${listOf(target, to)})${options}`,
    fields,
    target: target.table,
    says: saidOf({ name, onDelete, onUpdate, deferrable }),
  }
}

function* fromField(
  schema: Schema,
  name: string,
  { type, unique, index, reference, encrypted }: FieldSpec,
): Generator<Constraint> {
  const fields = [name]
  if (unique || (index && schema.primaryKey[0] !== name)) yield fromIndex(schema, { on: fields, unique })
  const { values, enumType } = type.item ?? type
  if (values && !enumType) {
    const list = values.map(literal).join(', ')
    yield {
      name: nameAfter(schema, fields, 'check'),
      kind: 'constraint',
      definition: `check (${listOf(schema, fields)} ${type.item ? `<@ array[${list}]` : `in (${list})`})`,
      fields,
      says: ['values'],
    }
  }
  // It keeps out other programs' plain values. Even where it lets them in, it tells a migration that there is ciphertext.
  if (encrypted) {
    const definition = `check (${listOf(schema, fields)} ~ ${literal(SEALED)}${encrypted.allowPlain ? ' or true' : ''})`
    yield { name: nameAfter(schema, fields, 'encrypted'), kind: 'constraint', definition, fields, says: ['name'] }
  }
  if (reference) {
    const to = [referredField(schema, name, resolveThunk(reference.target, `${schema.table}.${name}`))]
    yield fromForeignKey(schema, { ...reference, fields, references: reference.target, to })
  }
}

export function constraintsOf(schema: Schema): Constraint[] {
  const { primaryKey, options } = schema
  const found: Constraint[] = []
  if (primaryKey.length > 0) {
    found.push({
      name: nameAfter(schema, [], 'pkey'),
      kind: 'constraint',
      definition: `primary key (${listOf(schema, primaryKey)})`,
      fields: primaryKey,
    })
  }
  for (const [name, spec] of schema.columns) found.push(...fromField(schema, name, spec))
  for (const index of options.indexes ?? []) found.push(fromIndex(schema, index))
  for (const key of options.foreignKeys ?? []) found.push(fromForeignKey(schema, key))
  for (const [name, test] of Object.entries(options.checks ?? {})) {
    found.push({
      name,
      kind: 'constraint',
      definition: `check (${inline(test)})`,
      fields: fieldsIn(schema, inline(test)),
      says: ['name'],
    })
  }
  const twin = found.find(({ name }, index) => found.findIndex((other) => other.name === name) < index)
  if (twin)
    throw new KilonovaError(
      'KN_BAD_SCHEMA',
      `Two indexes or checks of ${schema.label} would be called "${twin.name}". Give one a name.`,
    )
  return found
}

/** Indexes of different tables cannot share a name, as those on `order.item_code` and `order_item.code` would. */
export function constraintsOfAll(schemas: readonly Schema[]): Map<Schema, Constraint[]> {
  const all = schemas.map((schema) => [schema, constraintsOf(schema)] as const)
  const tables = new Map<string, Set<string>>()
  const placeOf = ({ table }: Schema, name: string) => `${splitTable(table).namespace}.${name}`
  for (const [schema, constraints] of all)
    for (const { name } of constraints)
      tables.set(placeOf(schema, name), (tables.get(placeOf(schema, name)) ?? new Set()).add(schema.table))
  const isShared = (schema: Schema, { name, says }: Constraint) =>
    !says?.includes('name') && /_(key|index)$/.test(name) && tables.get(placeOf(schema, name))?.size !== 1
  return new Map(
    all.map(([schema, constraints]) => [
      schema,
      constraints.map((each) =>
        isShared(schema, each) ? { ...each, name: nameFor(each.name, hashOf(schema.table)) } : each,
      ),
    ]),
  )
}

const uniqueColumns = new WeakMap<Schema, readonly (readonly string[])[]>()

/** Each set of columns whose values no two rows share: the primary key, and each unique index on plain columns of all rows. */
export function uniqueColumnsOf(schema: Schema): readonly (readonly string[])[] {
  let found = uniqueColumns.get(schema)
  if (!found) {
    const indexes = (schema.options.indexes ?? []).filter(({ unique, where }) => unique && !where)
    found = [
      schema.primaryKey,
      ...[...schema.columns].flatMap(([name, { unique }]) => (unique ? [[name]] : [])),
      ...indexes.map((index) => plainFieldsOf(index) ?? []),
    ].filter((columns) => columns.length > 0)
    uniqueColumns.set(schema, found)
  }
  return found
}
