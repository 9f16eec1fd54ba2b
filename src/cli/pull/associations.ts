// The associations that foreign keys imply, as source text.
import { stringText } from '../../data/migration/file-text.ts'
import { splitTable } from '../../data/schema/names.ts'
import { camel } from '../gen/names.ts'
import { columnNamed, type ReadKey, readIndex } from './clauses.ts'
import type { Model } from './model.ts'
import { many, one, wordsIn } from './names.ts'

/** The foreign keys that a field's own `.references()` can stand for: the first on each lone column. */
export const ownKeysOf = ({ foreignKeys }: Model): ReadKey[] =>
  foreignKeys.filter(
    (key) => key === foreignKeys.find(({ columns }) => columns.length === 1 && columns[0] === key.columns[0]),
  )

function isUnique({ primaryKey, rules }: Model, columns: readonly string[]): boolean {
  const indexes = rules
    .map(readIndex)
    .flatMap((index) => (index?.unique && !index.where ? [index.parts.map(({ value }) => columnNamed(value))] : []))
  return [primaryKey, ...indexes].some(
    (key) => key.length === columns.length && columns.every((name) => key.includes(name)),
  )
}

/** A table that only links two others. */
function isJoinTable(model: Model): boolean {
  const linked = ownKeysOf(model).flatMap(({ columns }) => columns)
  const needsValue = model.columns.filter(
    (column) =>
      !column.nullable &&
      column.default === null &&
      !column.identity &&
      !column.generated &&
      !/^(created|inserted|updated)_?at$/i.test(column.name),
  )
  const hasOwnKey = model.primaryKey.length > 0 && !isUnique(model, linked)
  return linked.length === 2 && !hasOwnKey && needsValue.every(({ name }) => linked.includes(name))
}

/** What a foreign key's column says of the other row: `author` for `author_id`. */
function roleOf({ columns, target }: ReadKey): string[] {
  const words = wordsIn(columns[0] as string)
  const role = /^(id|uuid|code|key|fk)$/.test(words.at(-1) as string)
    ? words.slice(0, -1)
    : [...words, ...one(splitTable(target).name)]
  return role.length > 0 ? role : one(splitTable(target).name)
}

export function associationsOf(
  model: Model,
  models: ReadonlyMap<string, Model>,
  refer: (other: Model) => string,
): string[] {
  const fieldOf = (holder: Model, key: ReadKey) => stringText(holder.fields.get(key.columns[0] as string) as string)
  const targetOf = (key: ReadKey) => models.get(key.target) as Model
  const name = (...wishes: string[][]) => model.members.take(...wishes.map(camel))
  const lines = ownKeysOf(model).map(
    (key) =>
      `${name(roleOf(key), [...roleOf(key), 'row'])}: belongsTo(${refer(targetOf(key))}, ${fieldOf(model, key)})`,
  )
  for (const holder of models.values()) {
    const keys = ownKeysOf(holder)
    const inward = keys.filter(({ target }) => target === model.table)
    for (const key of inward) {
      const isOne = isUnique(holder, key.columns)
      const plain = (isOne ? one : many)(splitTable(holder.table).name)
      const [exact, isPlain] = [[...plain, 'by', ...roleOf(key)], inward.length === 1 && holder !== model]
      const isTree = holder === model && roleOf(key).join() === 'parent'
      const wishes = isTree ? [[isOne ? 'child' : 'children'], exact] : isPlain ? [plain, exact] : [exact]
      lines.push(`${name(...wishes)}: ${isOne ? 'hasOne' : 'hasMany'}(${refer(holder)}, ${fieldOf(holder, key)})`)
      const other = keys.find((each) => each !== key)
      if (!other || !isJoinTable(holder)) continue
      const wish = many(
        /id$/i.test(other.columns[0] as string) ? roleOf(other).join('_') : splitTable(other.target).name,
      )
      const options = `{ through: ${refer(holder)}, from: ${fieldOf(holder, key)}, to: ${fieldOf(holder, other)} }`
      lines.push(`${name(wish, [...wish, 'through', ...plain])}: manyToMany(${refer(targetOf(other))}, ${options})`)
    }
  }
  return lines
}
