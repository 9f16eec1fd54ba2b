// A schema's options, as source text.
import { sqlText, stringText } from '../../data/migration/file-text.ts'
import { ownKeysOf } from './associations.ts'
import { columnNamed, type ReadIndex, type ReadPart, readCheck, readIndex } from './clauses.ts'
import { bare } from './field-text.ts'
import type { Model } from './model.ts'

type Entries = Record<string, string | false | undefined>

/** An object's text, without the entries that have no value; or `undefined` if none has. */
export function objectText(entries: Entries): string | undefined {
  const parts = Object.entries(entries).flatMap(([name, value]) => (value ? `${name}: ${value}` : []))
  return parts.length > 0 ? `{ ${parts.join(', ')} }` : undefined
}

export const asStrings = (values: Record<string, string | undefined>): Entries =>
  Object.fromEntries(Object.entries(values).map(([name, value]) => [name, value && stringText(value)]))

const fieldsText = ({ fields }: Model, columns: readonly string[]) =>
  `[${columns.map((name) => stringText(fields.get(name) as string)).join(', ')}]`

/** The indexes that a field's own `.unique()` or `.index()` can stand for, by their column. */
export function ownIndexesOf({ rules, primaryKey }: Model): Map<string, ReadIndex> {
  const indexes = rules.flatMap((rule) => readIndex(rule) ?? [])
  const columnOf = ({ parts: [first, second] }: ReadIndex) => (first && !second ? columnNamed(first.value) : undefined)
  const isPlain = ({ parts, where, using, include, deferrable }: ReadIndex) =>
    !where && !using && !deferrable && include.length === 0 && !objectText(parts[0]?.options ?? {})
  const isAlone = ({ name }: ReadIndex) => {
    const { covers } = rules.find((rule) => rule.name === name) ?? {}
    return rules.filter((rule) => rule.covers?.replace(/^unique/, '') === covers?.replace(/^unique/, '')).length === 1
  }
  return new Map(
    indexes.flatMap((index) => {
      const column = columnOf(index)
      return column !== undefined && column !== primaryKey[0] && isPlain(index) && isAlone(index)
        ? [[column, index] as const]
        : []
    }),
  )
}

function indexText(model: Model, { name, parts, unique, using, include, where, deferrable }: ReadIndex): string {
  function partText({ value, options }: ReadPart): string {
    const named = model.fields.get(columnNamed(value) ?? '')
    const field = named === undefined ? sqlText(bare(value)) : stringText(named)
    return objectText(options) ? (objectText({ field, ...asStrings(options) }) as string) : field
  }
  return objectText({
    on: `[${parts.map(partText).join(', ')}]`,
    unique: unique && 'true',
    include: include.length > 0 && fieldsText(model, include),
    where: where && sqlText(where),
    ...asStrings({ using, deferrable, name }),
  }) as string
}

/** One line each. `said` names the checks that a field already stands for. */
export function optionLines(
  model: Model,
  models: ReadonlyMap<string, Model>,
  refer: (other: Model) => string,
  said: ReadonlySet<string>,
): string[] {
  const ownIndexes = [...ownIndexesOf(model).values()].map(({ name }) => name)
  const indexes = model.rules.flatMap((rule) => (ownIndexes.includes(rule.name) ? [] : (readIndex(rule) ?? [])))
  const ownKeys = ownKeysOf(model)
  const foreignKeys = model.foreignKeys
    .filter((key) => !ownKeys.includes(key))
    .map(({ name, columns, target, to, options }) => {
      const other = models.get(target) as Model
      const isPrimary = JSON.stringify(to) === JSON.stringify(other.primaryKey)
      const ends = {
        fields: fieldsText(model, columns),
        references: refer(other),
        to: !isPrimary && fieldsText(other, to),
      }
      return objectText({ ...ends, ...asStrings({ ...options, name }) }) as string
    })
  const checks = model.rules.flatMap((rule) => {
    const test = said.has(rule.name) ? undefined : readCheck(rule)
    return test === undefined
      ? []
      : `${/^[a-z]\w*$/i.test(rule.name) ? rule.name : stringText(rule.name)}: ${sqlText(test)}`
  })
  const block = (name: string, items: readonly string[], [open, close]: string) =>
    items.length > 0 ? [`${name}: ${open}`, ...items.map((item) => `  ${item},`), `${close},`] : []
  return [
    ...(model.isSnakeCase ? ["naming: 'snake_case',"] : []),
    ...(model.isView ? ['view: true,'] : []),
    ...block(
      'indexes',
      indexes.map((index) => indexText(model, index)),
      '[]',
    ),
    ...block('foreignKeys', foreignKeys, '[]'),
    ...block('checks', checks, '{}'),
  ]
}
