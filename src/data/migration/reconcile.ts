import { KilonovaError } from '../../base/error.ts'
import type { Said } from '../schema/constraints.ts'
import type { FieldSpec } from '../schema/field.ts'
import { compareNumbers } from '../schema/number-types.ts'
import type { Schema } from '../schema/schema.ts'
import { type Catalog, type Column, catalogOf, named, type Rule, type Table } from './catalog.ts'
import { widens } from './columns.ts'
import { TEXT_TYPE, WHOLE_TYPE } from './conversion.ts'
import { isKey, mentions } from './diff.ts'
import { marksCiphertext } from './encrypted.ts'
import { mergedForeignKey } from './foreign-keys.ts'
import { localName } from './paths.ts'

// A schema says less than a table can hold. This lays what it does say over what is there, and leaves the rest.

/** The types that some field stands for. A change between two of them is one that the schema asks for. */
const DESCRIBABLE =
  /^(text|character varying\(\d+\)|integer|bigint|double precision|numeric(\(\d+,\d+\))?|boolean|date|timestamp with time zone|uuid|jsonb|bytea)(\[\])?$/

/** Types whose values are read alike. Those of all other types are read as text. */
const FAMILIES = [
  /^(smallint|integer|bigint|oid)\b/,
  /^(real|double precision)\b/,
  /^numeric\b/,
  /^boolean\b/,
  /^date\b/,
  /^timestamp/,
  /^uuid\b/,
  /^jsonb?\b/,
  /^bytea\b/,
]

const familyOf = (type: string) => `${FAMILIES.findIndex((family) => family.test(type))} ${type.endsWith('[]')}`

/** Whether a field's values come out of the column as they should. */
export const reads = ({ type }: FieldSpec, column: Column): boolean =>
  (type.item ?? type).name === 'custom' || familyOf(column.base ?? column.type) === familyOf(type.sql)

/** Whether a field is a fair description of a column of another type, as `text()` is of citext. */
function describes(spec: FieldSpec, column: Column): boolean {
  if (spec.type.storedAs) return false
  if (spec.type.name === 'id' && column.type === 'integer') return true
  return !DESCRIBABLE.test(column.type) && reads(spec, column)
}

const CONSTANT = /^(?:'((?:[^']|'')*)'|(-?[\d.]+))(?:::[\w ."]+(?:\([\d,]+\))?(?:\[\])?)*$/

/** `0`, `'0'::bigint` and `0.00` are one default for a column of numbers. */
function isSameConstant({ type, base = type, default: first }: Column, second: string | null): boolean {
  const [a, b] = [first, second].map((text) =>
    CONSTANT.exec(text ?? '')
      ?.slice(1)
      .join(''),
  )
  if (a === undefined || b === undefined) return false
  return (
    a === b || (/^(numeric\(|double precision|real)/.test(type) && !base.endsWith('[]') && compareNumbers(a, b) === 0)
  )
}

/** An index or key without the options that a schema cannot say. */
const asSayable = ({ definition }: Rule) =>
  definition.replace(/^(USING btree|UNIQUE)| NULLS NOT DISTINCT| WITH \([^)]*\)/g, '')

const LARGE_TYPE = /^(text|citext|character|json|bytea|numeric)|\[\]$/

/** Whether a check lists a column's values, and says no more. */
function isEnumCheck({ definition }: Rule): boolean {
  const bare = definition.replace(/'[^']*'|"[^"]*"/g, 'x')
  return /^CHECK \(\S+ (= ANY \(ARRAY\[|= x|<@ ARRAY\[)/.test(bare) && !/ (AND|OR) /.test(bare)
}

const withoutCasts = ({ definition }: Rule) => definition.replace(/::[a-z ]+(\([\d,]+\))?(\[\])?|[()' ]/g, '')

/** What two rules share if one is the other with more options. */
function essenceOf({ kind, definition, covers }: Rule): string {
  if (kind === 'foreignKey') return /^.*? REFERENCES .*?\)/s.exec(definition)?.[0] ?? definition
  return covers ?? definition.replace(/( NO INHERIT)?( NOT VALID)?$/, '')
}

export interface Consent {
  /** What may become as the schemas say, whatever it loses. */
  readonly alter: readonly string[]
  /** What is not to be compared at all. */
  readonly keep: readonly string[]
  /** Tables that are renamed, or have a column that is. Their conventional names follow. */
  readonly renamed: readonly string[]
  /** The schema of the tables that name none. */
  readonly current: string
}

export class Reconciler {
  /** Changes that loosen something, which must be agreed to. */
  readonly questions: string[] = []
  /** Where the database has more than the schemas say. */
  readonly left: string[] = []
  /** Rules that go because another, under a new name, takes their place. */
  readonly superseded: string[] = []
  /** The schemas' tables, to be created so that PostgreSQL spells them. Columns have the types that they will keep. */
  readonly said: Catalog
  readonly #existing: Catalog
  readonly #consent: Consent
  /** By `table.column`. */
  readonly #specs = new Map<string, FieldSpec>()

  constructor(existing: Catalog, schemas: readonly Schema[], consent: Consent) {
    this.#existing = existing
    this.#consent = consent
    for (const { table, columns } of schemas)
      for (const spec of columns.values()) this.#specs.set(`${localName(table, consent.current)}.${spec.column}`, spec)
    this.said = new Map(
      [...catalogOf(schemas, consent.current)].map(([name, table]) => [name, this.#withKeptTypes(name, table)]),
    )
  }

  /** What the database should become. `wanted` is `said`, as read back. */
  target(wanted: Catalog): Catalog {
    return new Map(
      [...wanted].map(([name, table]) => {
        const old = this.#existing.get(name)
        const columns = table.columns.map((column) => this.#column(name, named(old?.columns, column.name), column))
        return [name, { columns, rules: old ? this.#rules(name, old, { ...table, columns }) : table.rules }]
      }),
    )
  }

  #withKeptTypes(table: string, said: Table): Table {
    const checked = new Set<string>()
    const columns = said.columns.map((column) => {
      const path = `${table}.${column.name}`
      const spec = this.#specs.get(path) as FieldSpec
      const old = named(this.#existing.get(table)?.columns, column.name)
      if (!old) return column
      const shaped = old.generated && !column.generated ? { ...column, default: null, identity: null } : column
      const isKept = this.#consent.keep.includes(path)
      if (!isKept && (this.#consent.alter.includes(path) || !describes(spec, old))) return shaped
      if (!isKept) this.left.push(`${path} (${old.type})`)
      const unknown = old.labels && (spec.type.item ?? spec.type).values?.find((value) => !old.labels?.includes(value))
      if (unknown && !isKept) {
        throw new KilonovaError(
          'KN_MIGRATION',
          `The type ${old.type} of ${path} has no member "${unknown}". Add it in a migration of your own, with: alter type … add value.`,
        )
      }
      if (old.labels) checked.add(column.name)
      return { ...shaped, type: old.type, identity: WHOLE_TYPE.test(old.type) ? shaped.identity : null }
    })
    // A native enum checks its own values.
    const rules = said.rules.filter(
      (rule) => !rule.says?.includes('values') || ![...checked].some((name) => mentions(rule, name)),
    )
    return { columns, rules }
  }

  #column(table: string, old: Column | undefined, spelt: Column): Column {
    const path = `${table}.${spelt.name}`
    const spec = this.#specs.get(path) as FieldSpec
    if (this.#consent.keep.includes(path)) return spelt
    if (!reads(spec, spelt))
      throw new KilonovaError(
        'KN_BAD_SCHEMA',
        `${path} is stored as ${spelt.type}, which a ${spec.type.name} field cannot read.`,
      )
    if (!old) return spec.serial ? { ...spelt, isSerial: true } : spelt
    const retyped = old.type !== spelt.type
    let wanted = !retyped && isSameConstant(spelt, old.default) ? { ...spelt, default: old.default } : spelt
    if (spec.serial && old.sequence) wanted = { ...wanted, identity: null, default: old.default }
    const collation = !retyped || TEXT_TYPE.test(wanted.type) ? old.collation : null
    // A schema does not say whether a generated column is stored.
    const isAsGenerated = !wanted.generated || wanted.generated === old.generated?.replace(/ virtual$/, ' stored')
    const column = {
      ...wanted,
      collation,
      generated: isAsGenerated ? old.generated : wanted.generated,
      comment: old.comment,
      trimmings: old.trimmings,
      storage: LARGE_TYPE.test(wanted.type) ? old.storage : [],
      sequence: wanted.default === old.default ? old.sequence : null,
    }
    if (this.#consent.alter.includes(path)) return column

    const ask = (change: string) => this.#ask(path, change)
    if (retyped && !DESCRIBABLE.test(old.type)) ask(`change from ${old.type} to ${wanted.type}`)
    if (wanted.generated && !old.generated) ask('be computed, and lose its values')
    if (wanted.nullable && !old.nullable) ask('accept null')
    const filling = old.identity ? 'identity' : old.default && `default ${old.default}`
    // The column's default would be stored unencrypted. The field's own takes its place, if it has one.
    if (spec.encrypted) {
      if (filling && spec.default === undefined) ask(`lose its ${filling}`)
      return column
    }
    if (!filling || wanted.default !== null) {
      if (old.identity || (old.sequence && wanted.default !== old.default)) ask(`lose its ${filling}`)
      return column
    }
    const staysValid =
      !retyped || widens(old.type, wanted.type) || (WHOLE_TYPE.test(old.type) && WHOLE_TYPE.test(wanted.type))
    if (!staysValid) ask(`lose its ${filling}`)
    else if (!wanted.identity && !spec.filled) this.left.push(`${path} (${filling})`)
    return staysValid ? { ...column, identity: old.identity, default: old.default, sequence: old.sequence } : column
  }

  #rules(table: string, old: Table, wanted: Table): Rule[] {
    const { keep } = this.#consent
    const free = new Set(old.rules.filter(({ name }) => !keep.includes(`${table}.${name}`)))
    const saidOf = ({ name }: Rule) => named(this.said.get(table)?.rules, name)?.says ?? []
    const twins = new Map<Rule, Rule>()
    const likenesses: ((a: Rule, b: Rule) => boolean)[] = [
      (a, b) => a.name === b.name && essenceOf(a) === essenceOf(b),
      (a, b) => a.kind === b.kind && a.definition === b.definition,
      (a, b) => essenceOf(a) === essenceOf(b) && (!saidOf(a).includes('options') || asSayable(b) === asSayable(a)),
    ]
    for (const isLike of likenesses) {
      for (const rule of wanted.rules) {
        const twin = twins.has(rule) ? undefined : [...free].find((other) => isLike(rule, other))
        if (twin && free.delete(twin)) twins.set(rule, twin)
      }
    }
    const gone = old.columns.filter(({ name }) => !named(wanted.columns, name) && !keep.includes(`${table}.${name}`))
    const retyped = wanted.columns.filter(({ name, type }) => named(old.columns, name)?.type !== type)
    return wanted.rules.map((rule) => {
      const [twin, says] = [twins.get(rule), saidOf(rule)]
      if (twin) return this.#merged(table, twin, rule, says, gone)
      const replaced = named([...free], rule.name)
      if (!replaced && says.includes('values') && this.#consent.renamed.includes(table)) {
        const column = wanted.columns.find(({ name }) => mentions(rule, name))?.name ?? ''
        const earlier = [...free].find((other) => isEnumCheck(other) && mentions(other, column))
        if (earlier) this.superseded.push(`${table}.${earlier.name}`)
      }
      // A check is spelt anew when its column changes type, and an enum's members are the schema's to choose.
      const isRoutine =
        replaced &&
        !isKey(replaced) &&
        replaced.kind !== 'foreignKey' &&
        (replaced.kind === 'index' ||
          [replaced, rule].every(marksCiphertext) ||
          (retyped.some(({ name }) => mentions(replaced, name)) && withoutCasts(replaced) === withoutCasts(rule)) ||
          (says.includes('values') && isEnumCheck(replaced)))
      if (replaced && !isRoutine)
        this.#ask(`${table}.${rule.name}`, `change from ${replaced.definition} to ${rule.definition}`)
      return rule
    })
  }

  #merged(table: string, old: Rule, wanted: Rule, says: readonly Said[], gone: readonly Column[]): Rule {
    const follows =
      says.includes('name') || (this.#consent.renamed.includes(table) && /_(p?key|fkey|index|check)$/.test(old.name))
    const rule = { ...old, name: follows ? wanted.name : old.name }
    const path = `${table}.${old.name}`
    const isAltered = this.#consent.alter.includes(path)
    const differs = Boolean(old.covers) && asSayable(old) !== asSayable(wanted)
    const isRebuilt = differs && (says.includes('options') || isAltered || gone.some(({ name }) => mentions(old, name)))
    if (differs && !isRebuilt) this.left.push(`${path} (${old.definition})`)
    if (isRebuilt) this.superseded.push(`${table}.${old.name}`)
    if (isRebuilt) return { ...rule, kind: wanted.kind, definition: wanted.definition }
    if (old.kind !== 'foreignKey') return rule
    const { definition, left, loosened } = mergedForeignKey(old, wanted, says, isAltered)
    for (const clause of left) this.left.push(`${path} (${clause})`)
    for (const clause of loosened) this.#ask(path, `change to ${clause}`)
    return { ...rule, definition }
  }

  #ask(path: string, change: string): void {
    if (!this.#consent.alter.includes(path)) this.questions.push(`${path} would ${change}`)
  }
}
