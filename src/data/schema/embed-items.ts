// Tells which stored item of an embedded list each given one is, so that it keeps what the giver could not see.
import { KilonovaError } from '../../base/error.ts'
import { isPlainObject } from '../../base/json.ts'
import { isSecret } from './field.ts'
import { Invalid } from './field-type.ts'
import { columnOf, type Schema } from './schema.ts'

type Values = Record<string, unknown>

function textOf(schema: Schema, names: readonly string[], item: Values): string {
  const texts = names.map((name) => {
    const { type } = columnOf(schema, name)
    const value = item[name] == null ? null : type.cast(item[name], 'UTC')
    return value === null || value instanceof Invalid ? null : type.write(value)
  })
  return JSON.stringify(texts)
}

export const haveSameKey = (schema: Schema, a: unknown, b: Values): a is Values =>
  isPlainObject(a) && textOf(schema, schema.primaryKey, a) === textOf(schema, schema.primaryKey, b)

/** For each given item, the earlier one with its key. Without a key, it is one that has all the values that it gives. */
export function earlierItems(schema: Schema, before: unknown, given: unknown): (Values | undefined)[] {
  if (!Array.isArray(before) || !Array.isArray(given)) return []
  const earlier = before.filter(isPlainObject).reverse()
  const hasKey = schema.primaryKey.length > 0
  const taken = new Set<unknown>(hasKey ? [] : given)
  const indexes = new Map<string, Map<string, Values[]>>()

  function indexBy(names: readonly string[]): Map<string, Values[]> {
    const index = new Map<string, Values[]>()
    for (const item of earlier) {
      const text = textOf(schema, names, item)
      if (!index.get(text)?.push(item)) index.set(text, [item])
    }
    indexes.set(names.join(), index)
    return index
  }

  const stored = new Set(earlier)
  const namesIn = (item: Values) =>
    hasKey ? schema.primaryKey : [...schema.columns.keys()].filter((name) => item[name] !== undefined)
  const asking = given.flatMap((item, place) => (isPlainObject(item) ? [{ item, place, names: namesIn(item) }] : []))
  const matches = given.map((): Values | undefined => undefined)
  // An item that says more fits fewer, so it chooses first.
  for (const { item, place, names } of asking.sort((a, b) => b.names.length - a.names.length)) {
    if (stored.has(item)) matches[place] = item
    else if (names.length > 0) {
      const alike = (indexes.get(names.join()) ?? indexBy(names)).get(textOf(schema, names, item)) ?? []
      while (taken.has(alike.at(-1))) alike.pop()
      matches[place] = alike.at(-1)
      if (alike.length > 0 && !hasKey) taken.add(alike.at(-1))
    }
  }
  return matches
}

/** Without a key, an edit looks like one item gone and another new. That must not cost a value which nobody could send. */
export function refuseLostSecrets(
  schema: Schema,
  before: unknown,
  given: readonly unknown[],
  matches: readonly (Values | undefined)[],
): void {
  if (schema.primaryKey.length > 0 || !Array.isArray(before)) return
  const kept = new Set(matches)
  const gone = before.filter((item) => isPlainObject(item) && !kept.has(item))
  const fresh = given.filter((_, index) => !matches[index]).filter(isPlainObject)
  for (const [name, spec] of schema.columns) {
    if (!isSecret(spec) || gone.every((item) => item[name] == null) || fresh.every((item) => item[name] !== undefined))
      continue
    throw new KilonovaError(
      'KN_BAD_QUERY',
      `An edited item of this list would lose its redacted "${name}". Give the embed a primary key, or give each item that value.`,
    )
  }
}

/** The place of the first item that has the key of an earlier one, or -1. */
export function firstTwin(schema: Schema, items: readonly Values[]): number {
  const seen = new Set<string>()
  const isTwin = (item: Values) =>
    schema.primaryKey.every((name) => item[name] != null) &&
    seen.size === seen.add(textOf(schema, schema.primaryKey, item)).size
  return schema.primaryKey.length > 0 ? items.findIndex(isTwin) : -1
}
