import { createHash } from 'node:crypto'
import { KilonovaError } from '../../base/error.ts'
import { inline, literal, quote } from '../sql/sql.ts'
import type { FieldSpec } from './field.ts'
import { referredField, resolveThunk } from './link.ts'
import type { Index, Schema } from './schema.ts'

/** A constraint or an index that a schema asks for. */
export interface Constraint {
  readonly name: string
  readonly kind: 'constraint' | 'foreignKey' | 'index' | 'uniqueIndex'
  /** What follows `add constraint name`, or `create index name on table`. */
  readonly definition: string
  /** The fields that it concerns. */
  readonly fields: readonly string[]
  /** What the schema says in so many words, as against what it leaves to convention. */
  readonly says?: 'name' | 'onDelete' | 'values' | undefined
}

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
  const words = text.replace(/'[^']*'/g, '').match(/[\p{L}\d_]+/gu) ?? []
  return [...new Set(words.filter((word) => schema.columns.has(word)))]
}

function fromIndex(schema: Schema, { on, unique, where, name }: Index): Constraint {
  const list = `(${on.map((part) => (typeof part === 'string' ? quote(part) : `(${inline(part)})`)).join(', ')})`
  const fields = fieldsIn(schema, list)
  const says = name === undefined ? undefined : 'name'
  const isPlain = !where && on.every((part) => typeof part === 'string')
  // Only a constraint can be named in ON CONFLICT, and only an index can be partial or hold an expression.
  if (unique && isPlain)
    return {
      name: name ?? nameFor(schema.table, ...fields, 'key'),
      kind: 'constraint',
      definition: `unique ${list}`,
      fields,
      says,
    }
  return {
    name: name ?? nameFor(schema.table, ...fields, isPlain ? 'index' : where ? 'partial_index' : 'expression_index'),
    kind: unique ? 'uniqueIndex' : 'index',
    definition: where ? `${list} where ${inline(where)}` : list,
    fields,
    says,
  }
}

function* fromField(
  schema: Schema,
  name: string,
  { type, unique, index, reference }: FieldSpec,
): Generator<Constraint> {
  const fields = [name]
  if (unique || (index && schema.primaryKey[0] !== name)) yield fromIndex(schema, { on: fields, unique })
  const values = (type.item ?? type).values?.map(literal).join(', ')
  if (values) {
    const test = type.item ? `<@ array[${values}]` : `in (${values})`
    yield {
      name: nameFor(schema.table, name, 'check'),
      kind: 'constraint',
      definition: `check (${quote(name)} ${test})`,
      fields,
      says: 'values',
    }
  }
  if (reference) {
    const target = resolveThunk(reference.target, `${schema.table}.${name}`)
    const onDelete =
      reference.onDelete === 'cascade' || reference.onDelete === 'set null' ? ` on delete ${reference.onDelete}` : ''
    const definition = `foreign key (${quote(name)}) references ${quote(target.table)} (${quote(referredField(schema, name, target))})${onDelete}`
    yield {
      name: nameFor(schema.table, name, 'fkey'),
      kind: 'foreignKey',
      definition,
      fields,
      says: reference.onDelete && 'onDelete',
    }
  }
}

export function constraintsOf(schema: Schema): Constraint[] {
  const { table, primaryKey, options } = schema
  const found: Constraint[] = []
  if (primaryKey.length > 0) {
    found.push({
      name: nameFor(table, 'pkey'),
      kind: 'constraint',
      definition: `primary key (${primaryKey.map(quote).join(', ')})`,
      fields: primaryKey,
    })
  }
  for (const [name, spec] of schema.columns) found.push(...fromField(schema, name, spec))
  for (const index of options.indexes ?? []) found.push(fromIndex(schema, index))
  for (const [name, test] of Object.entries(options.checks ?? {})) {
    found.push({
      name,
      kind: 'constraint',
      definition: `check (${inline(test)})`,
      fields: fieldsIn(schema, inline(test)),
      says: 'name',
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
  for (const [{ table }, constraints] of all)
    for (const { name } of constraints) tables.set(name, (tables.get(name) ?? new Set()).add(table))
  const isShared = ({ name, says }: Constraint) => !says && /_(key|index)$/.test(name) && tables.get(name)?.size !== 1
  return new Map(
    all.map(([schema, constraints]) => [
      schema,
      constraints.map((each) => (isShared(each) ? { ...each, name: nameFor(each.name, hashOf(schema.table)) } : each)),
    ]),
  )
}

const uniqueColumns = new WeakMap<Schema, readonly (readonly string[])[]>()

/** Each set of columns whose values no two rows share: the primary key, and each unique index on plain columns of all rows. */
export function uniqueColumnsOf(schema: Schema): readonly (readonly string[])[] {
  let found = uniqueColumns.get(schema)
  if (!found) {
    const indexes = (schema.options.indexes ?? []).filter(
      ({ unique, where, on }) => unique && !where && on.every((part) => typeof part === 'string'),
    )
    found = [
      schema.primaryKey,
      ...[...schema.columns].flatMap(([name, { unique }]) => (unique ? [[name]] : [])),
      ...indexes.map(({ on }) => on as readonly string[]),
    ].filter((columns) => columns.length > 0)
    uniqueColumns.set(schema, found)
  }
  return found
}
