import { namesIn, quoteTable } from '../schema/names.ts'
import { literal, quote } from '../sql/sql.ts'
import { type Catalog, named, type Rule, type Table } from './catalog.ts'
import { alterColumn, columnNeeds, columnSettings, columnSql, isRegenerated, widens } from './columns.ts'

export interface Difference {
  readonly statements: string[]
  /** What the statements remove for good: `table`, `table.column`, `table.constraint` or `table.index`. */
  readonly drops: string[]
}

const PHASES = ['unlink', 'dropRules', 'dropTables', 'rename', 'reshape', 'addRules', 'link', 'trim'] as const

const EMPTY: Table = { columns: [], rules: [] }

/** With the generated ones last, or first. */
const byGeneration = (columns: Table['columns'], direction: 1 | -1) =>
  columns.toSorted((a, b) => direction * (Number(Boolean(a.generated)) - Number(Boolean(b.generated))))

const isIndex = (rule: Rule) => rule.kind === 'index' || rule.kind === 'uniqueIndex'
export const isKey = (rule: Rule): boolean =>
  rule.kind === 'uniqueIndex' || /^(primary key|unique)/i.test(rule.definition)

export function mentions(rule: Rule, column: string): boolean {
  // In a foreign key, what follows REFERENCES belongs to the other table.
  return namesIn(
    rule.kind === 'foreignKey' ? rule.definition.replace(/ REFERENCES .*/is, '') : rule.definition,
  ).includes(column)
}

/** Whether a key has all the columns that a foreign key refers to. */
function mayLeanOn({ definition }: Rule, key: Rule): boolean {
  const referred = / REFERENCES (?:"[^"]*"|[^"(])+\(((?:"[^"]*"|[^")])+)\)/is.exec(definition)?.[1] ?? ''
  return namesIn(referred).every((column) => mentions(key, column))
}

function addRule(table: string, rule: Rule): string {
  if (!isIndex(rule)) return `alter table ${quoteTable(table)} add constraint ${quote(rule.name)} ${rule.definition}`
  return `create ${rule.kind === 'uniqueIndex' ? 'unique ' : ''}index ${quote(rule.name)} on ${quoteTable(table)} ${rule.definition}`
}

function ruleSettings(table: string, { name, roles, comment, indexComment }: Rule): string[] {
  return [
    ...(roles ?? []).map((role) => `alter table ${quoteTable(table)} ${role} ${quote(name)}`),
    ...(comment ? [`comment on constraint ${quote(name)} on ${quoteTable(table)} is ${literal(comment)}`] : []),
    ...(indexComment ? [`comment on index ${quoteTable(table, name)} is ${literal(indexComment)}`] : []),
  ]
}

function dropRule(table: string, rule: Rule): string {
  return isIndex(rule)
    ? `drop index ${quoteTable(table, rule.name)}`
    : `alter table ${quoteTable(table)} drop constraint ${quote(rule.name)}`
}

function renameRule(table: string, rule: Rule, name: string): string {
  return isIndex(rule)
    ? `alter index ${quoteTable(table, rule.name)} rename to ${quote(name)}`
    : `alter table ${quoteTable(table)} rename constraint ${quote(rule.name)} to ${quote(name)}`
}

/** If one takes a name that another has yet to give up, all go by way of a spare name. */
function renameRules(renames: readonly (readonly [table: string, rule: Rule, name: string])[]): string[] {
  if (!renames.some(([, , name]) => renames.some(([, rule]) => rule.name === name)))
    return renames.map((rename) => renameRule(...rename))
  return [
    ...renames.map(([table, rule], index) => renameRule(table, rule, `being_renamed_${index}`)),
    ...renames.map(([table, rule, name], index) =>
      renameRule(table, { ...rule, name: `being_renamed_${index}` }, name),
    ),
  ]
}

/** Pairs each old rule with the new one that says the same, unless a column under it changes type. */
function survivors(before: Table, after: Table): Map<Rule, Rule> {
  const retyped = before.columns.filter(({ name, type }) => {
    const next = named(after.columns, name)?.type ?? ''
    return next !== type && !widens(type, next)
  })
  const regenerated = before.columns.filter((column) => isRegenerated(column, named(after.columns, column.name)))
  const pairs = new Map<Rule, Rule>()
  for (const sameName of [true, false]) {
    for (const rule of before.rules) {
      // PostgreSQL rebuilds a key by itself, and a foreign key that is not ours may lean on it.
      const isRemade = !(isKey(rule) && rule.kind === 'constraint') && retyped.some(({ name }) => mentions(rule, name))
      if (pairs.has(rule) || isRemade || regenerated.some(({ name }) => mentions(rule, name))) continue
      const isTwin = (other: Rule) =>
        other.kind === rule.kind && other.definition === rule.definition && (other.name === rule.name) === sameName
      const twin = after.rules.find((other) => isTwin(other) && ![...pairs.values()].includes(other))
      if (twin) pairs.set(rule, twin)
    }
  }
  return pairs
}

/** The statements that turn one structure into another. With the two swapped, it gives the way back. */
export function diff(from: Catalog, to: Catalog): Difference {
  const tables = [...new Set([...from.keys(), ...to.keys()])].map((name) => {
    const [before, after] = [from.get(name) ?? EMPTY, to.get(name) ?? EMPTY]
    return { name, before, after, kept: survivors(before, after) }
  })
  // A foreign key leans on a key of its target, and has to make way while that is rebuilt.
  const lostKeys = new Map(
    tables.map(({ name, before, kept }) => [name, before.rules.filter((rule) => isKey(rule) && !kept.has(rule))]),
  )
  for (const { kept } of tables)
    for (const rule of kept.keys())
      if (rule.target && lostKeys.get(rule.target)?.some((key) => mayLeanOn(rule, key))) kept.delete(rule)

  const phases = Object.fromEntries(PHASES.map((phase) => [phase, [] as string[]])) as Record<
    (typeof PHASES)[number],
    string[]
  >
  phases.rename = renameRules(
    tables.flatMap(({ name, kept }) =>
      [...kept].flatMap(([rule, twin]) => (twin.name === rule.name ? [] : [[name, rule, twin.name] as const])),
    ),
  )
  const drops: string[] = []
  for (const { name, before, after, kept } of tables) {
    const lostColumns = before.columns.filter((column) => !named(after.columns, column.name))
    for (const rule of before.rules) {
      const twin = kept.get(rule)
      if (twin || (after === EMPTY && rule.kind !== 'foreignKey')) continue
      phases[rule.kind === 'foreignKey' ? 'unlink' : 'dropRules'].push(dropRule(name, rule))
      const isReplaced = after.rules.some(
        (other) => (other.name === rule.name || other.definition === rule.definition) && (isKey(other) || !isKey(rule)),
      )
      if (after !== EMPTY && !isReplaced && !lostColumns.some((column) => mentions(rule, column.name)))
        drops.push(`${name}.${rule.name}`)
    }

    if (after === EMPTY) {
      phases.dropTables.push(`drop table ${quoteTable(name)}`)
      drops.push(name)
    } else if (before === EMPTY) {
      const { suffix = '', statements = [] } = after.trimmings ?? {}
      phases.reshape.push(...after.columns.flatMap(columnNeeds))
      phases.reshape.push(
        `create table ${quoteTable(name)} (\n  ${after.columns.map(columnSql).join(',\n  ')}\n)${suffix}`,
      )
      phases.trim.push(...after.columns.flatMap((column) => columnSettings(name, column)), ...statements)
    } else {
      // A generated column goes before those that it is made of, and comes after them.
      const regenerated = before.columns.filter((column) => isRegenerated(column, named(after.columns, column.name)))
      for (const column of byGeneration([...lostColumns, ...regenerated], -1)) {
        phases.reshape.push(`alter table ${quoteTable(name)} drop column ${quote(column.name)}`)
        if (lostColumns.includes(column)) drops.push(`${name}.${column.name}`)
      }
      for (const column of byGeneration(after.columns, 1)) {
        const old = named(before.columns, column.name)
        if (old && !regenerated.includes(old)) phases.reshape.push(...alterColumn(name, old, column))
        else {
          phases.reshape.push(...columnNeeds(column), `alter table ${quoteTable(name)} add column ${columnSql(column)}`)
          phases.trim.push(...columnSettings(name, column))
        }
      }
    }

    const standing = new Set(kept.values())
    for (const rule of after.rules)
      if (!standing.has(rule))
        phases[rule.kind === 'foreignKey' ? 'link' : 'addRules'].push(addRule(name, rule), ...ruleSettings(name, rule))
  }
  // Statistics on two columns are a setting of each.
  phases.trim = [...new Set(phases.trim)]
  return { statements: Object.values(phases).flat(), drops }
}
