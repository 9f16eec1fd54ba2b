// The files of the schemas that describe a database.
import type { Column } from '../../data/migration/catalog.ts'
import { stringText } from '../../data/migration/file-text.ts'
import { joinTable, snakeCase, splitTable } from '../../data/schema/names.ts'
import type { Files } from '../gen/files.ts'
import { camel } from '../gen/names.ts'
import { associationsOf, ownKeysOf } from './associations.ts'
import { columnNamed, readCheck } from './clauses.ts'
import { fillingText, itemTypeOf, type Kind, kindOf } from './field-text.ts'
import type { Model } from './model.ts'
import { Names, wordsIn } from './names.ts'
import { asStrings, objectText, optionLines, ownIndexesOf } from './options-text.ts'

const SECRET = /(^|_)(password|passwd|secret|token|api_key|private_key)s?(_(?!type$|name$|id$|url$|kind$|status$)|$)/
const STAMPS = new Map([
  ['created_at', 'insert'],
  ['inserted_at', 'insert'],
  ['updated_at', 'update'],
])
const NOW = /\b(now\(\)|current_timestamp|localtimestamp)/i
const SERIALS = new Map([
  ['smallint', 'smallserial'],
  ['integer', 'serial'],
  ['bigint', 'bigserial'],
])

const listText = (values: readonly string[]) => `[${values.map(stringText).join(', ')}]`

/** The check that `field.enum()` would have made of a text column, and its values. */
function enumCheckOf({ rules, table }: Model, column: Column): { name: string; values: string[] } | undefined {
  const rule = rules.find(({ name }) => name === `${splitTable(table).name}_${column.name}_check`)
  const [, subject = '', list] =
    /^(.*?) = ANY \(ARRAY\[('(?:[^']|'')*'::text(?:, '(?:[^']|'')*'::text)+)\]\)$/s.exec(
      (rule && readCheck(rule)) ?? '',
    ) ?? []
  if (
    !rule ||
    !list ||
    rule.definition.endsWith(' NOT VALID') ||
    column.type !== 'text' ||
    columnNamed(subject) !== column.name
  )
    return undefined
  const values = [...list.matchAll(/'((?:[^']|'')*)'/g)].map(([, value = '']) => value.replaceAll("''", "'"))
  const hasOddDefault = column.default !== null && !list.includes(column.default)
  return hasOddDefault ? undefined : { name: rule.name, values }
}

/** In the table's order, except that those of a composite key are in the key's. */
function inFieldOrder({ columns, primaryKey }: Model): Column[] {
  const key = primaryKey.map((name) => columns.find((column) => column.name === name) as Column)
  return columns.map((column) => (primaryKey.includes(column.name) ? (key.shift() as Column) : column))
}

export class SchemaWriter {
  /** The columns that are read as PostgreSQL's text, since no field knows their type. */
  readonly opaque: string[] = []
  /** The columns that were taken for secrets. */
  readonly redacted: string[] = []
  readonly #models: ReadonlyMap<string, Model>
  /** By type, each enum's constant and the text that defines it. */
  readonly #enums = new Map<string, { name: string; text: string }>()
  readonly #enumNames = new Names()

  constructor(models: readonly Model[]) {
    this.#models = new Map(models.map((model) => [model.table, model]))
  }

  /** By their names in the schemas' folder. */
  files(): Files {
    const files = Object.fromEntries([...this.#models.values()].map((model) => [`${model.file}.ts`, this.#file(model)]))
    const enums = [...this.#enums.values()].map(({ name, text }) => `export const ${name} = ${text}\n`)
    return enums.length > 0
      ? { ...files, 'enums.ts': `import { field } from 'kilonova/data'\n\n${enums.join('')}` }
      : files
  }

  #file(model: Model): string {
    const imports = new Map<string, Set<string>>()
    const use = (file: string, name: string) => {
      if (file !== model.file) imports.set(file, (imports.get(file) ?? new Set()).add(name))
      return name
    }
    const refer = ({ file, type }: Model) => `() => ${use(file, type)}`
    const members = [
      ...inFieldOrder(model).map((column) => this.#field(model, column, refer, use)),
      ...associationsOf(model, this.#models, refer),
    ]
    const said = new Set(model.columns.flatMap((column) => enumCheckOf(model, column)?.name ?? []))
    const options = optionLines(model, this.#models, refer, said)
    const indented = (lines: readonly string[], indent: string) => lines.map((line) => `${indent}${line}\n`).join('')
    const [table, shape] = [stringText(model.table), members.map((line) => `${line},`)]
    const call =
      options.length > 0
        ? `schema(\n  ${table},\n  {\n${indented(shape, '    ')}  },\n  {\n${indented(options, '    ')}  },\n)`
        : `schema(${table}, {\n${indented(shape, '  ')}})`
    const code = call.replace(/`(?:\\.|[^`\\])*`|'(?:\\.|[^'\\])*'/gs, (found) => found[0] as string)
    const used = ['belongsTo', 'field', 'hasMany', 'hasOne', 'manyToMany', 'type Row', 'schema', 'sql'].filter(
      (name) => name === 'type Row' || new RegExp(`\\b${name}[.(\`]`).test(code),
    )
    const head = [
      `import { ${used.join(', ')} } from 'kilonova/data'`,
      ...[...imports.keys()]
        .sort()
        .map((file) => `import { ${[...(imports.get(file) ?? [])].sort().join(', ')} } from './${file}.ts'`),
    ]
    return `${head.join('\n')}\n\nexport const ${model.type} = ${call}\n\nexport type ${model.type} = Row<typeof ${model.type}>\n`
  }

  /** Whether a column counts rows, or refers to one that does. Its values are then small enough for a number. */
  #isCounter(model: Model, name: string, seen = new Set<string>()): boolean {
    const column = model.columns.find((each) => each.name === name) as Column
    if (model.huge.has(name)) return false
    if (model.isView) {
      const tables = [...this.#models.values()].filter(({ isView, fields }) => !isView && fields.has(name))
      return tables.length > 0 && tables.every((table) => this.#isCounter(table, name))
    }
    if (column.identity || column.default?.startsWith('nextval(') || /^(smallint|integer)$/.test(itemTypeOf(column)))
      return true
    if (seen.has(`${model.table}.${name}`)) return false
    seen.add(`${model.table}.${name}`)
    return model.foreignKeys.some(({ columns, target, to }) => {
      const referred = to[columns.indexOf(name)]
      return referred !== undefined && this.#isCounter(this.#models.get(target) as Model, referred, seen)
    })
  }

  #enum(model: Model, column: Column, use: (file: string, name: string) => string): Kind | undefined {
    const checked = enumCheckOf(model, column)
    if (checked) return { text: `field.enum(${listText(checked.values)})`, type: 'text', constant: 'string' }
    if (!column.labels) return undefined
    const type = itemTypeOf(column)
    const name = splitTable(type)
    const known = this.#enums.get(type) ?? {
      name: this.#enumNames.take(camel([...wordsIn(name.name), 'enum'])),
      text: `field.enum(${listText(column.labels)}, { type: ${stringText(joinTable(name))} })`,
    }
    this.#enums.set(type, known)
    return { text: use('enums', known.name), type, constant: 'string' }
  }

  #field(
    model: Model,
    column: Column,
    refer: (other: Model) => string,
    use: (file: string, name: string) => string,
  ): string {
    const { name, type, identity, sequence, nullable } = column
    const field = model.fields.get(name) as string
    const isKey = model.primaryKey.includes(name)
    const kind = kindOf(column, this.#isCounter(model, name), this.#enum(model, column, use))
    if (kind.isOpaque) this.opaque.push(`${model.table}.${name} (${type})`)
    const keyType =
      isKey && SERIALS.has(type) && !model.huge.has(name) && (identity ? type : sequence && SERIALS.get(type))
    const stamp =
      !model.isView && !column.generated && kind.text.startsWith('field.datetime()') && STAMPS.get(snakeCase(name))
    const index = ownIndexesOf(model).get(name)
    const key = ownKeysOf(model).find(({ columns }) => columns[0] === name)
    const target = key && (this.#models.get(key.target) as Model)
    const referred =
      key && target && JSON.stringify(key.to) !== JSON.stringify(target.primaryKey)
        ? target.fields.get(key.to[0] as string)
        : undefined
    const reference =
      target && [refer(target), objectText(asStrings({ field: referred, ...key.options }))].filter(Boolean).join(', ')
    const isUsual = reference && kind.text === "field.bigint({ as: 'number' })" && index && !index.unique
    const isSecret =
      SECRET.test(snakeCase(name)) &&
      !isKey &&
      (kind.constant === 'string' || /^(bytea|(text|character).*\[\])$/.test(type))
    if (isSecret) this.redacted.push(`${model.table}.${name}`)
    const parts = [
      keyType
        ? `field.id(${keyType === 'bigint' ? '' : `{ type: '${keyType}' }`})`
        : isUsual
          ? `field.references(${reference})`
          : kind.text,
      (model.isSnakeCase ? snakeCase(field) : field) !== name && `.column(${stringText(name)})`,
      isKey && !keyType && '.primaryKey()',
      nullable && '.nullable()',
      !keyType && fillingText(column, kind, model.filled.has(name)),
      stamp && (stamp === 'update' || column.default === null || NOW.test(column.default)) && `.stamp('${stamp}')`,
      reference && (keyType || !isUsual) && `.references(${reference})`,
      index && (keyType || !isUsual) && (index.unique ? '.unique()' : '.index()'),
      isSecret && '.redacted()',
    ]
    return `${field}: ${parts.filter(Boolean).join('')}`
  }
}
