// Has PostgreSQL spell a structure, so that it differs from the existing one only where it means something else.
import type { Repo } from '../repo/repo.ts'
import { joinTable, quoteTable, splitTable } from '../schema/names.ts'
import { sql } from '../sql/sql.ts'
import { type Catalog, type Column, named, type Rule, readCatalog, type Table } from './catalog.ts'
import { diff } from './diff.ts'
import { localName } from './paths.ts'
import { runAll } from './scratch.ts'

/** Makes the tables in stand-ins for their namespaces, and reads them back under their real names. */
async function spelt(scratch: Repo, catalog: Catalog, standIn: string, current: string): Promise<Catalog> {
  const namespaces = [...new Set([...catalog.keys()].flatMap((table) => splitTable(table).namespace ?? []))]
  const standIns = namespaces.map((_, index) => `${standIn}_${index}`)
  const spellings = await scratch.query<{ name: string }>(
    sql`select quote_ident(unnest(${namespaces}::text[])) as name`,
  )
  const moved = (table: string, from: readonly string[], to: readonly string[]) => {
    const { namespace = '', name } = splitTable(table)
    return from.includes(namespace) ? joinTable({ namespace: to[from.indexOf(namespace)], name }) : table
  }
  function inStandIns(rule: Rule): Rule {
    if (!rule.target || !catalog.has(localName(rule.target, current))) return rule
    const target = quoteTable(moved(localName(rule.target, current), namespaces, standIns))
    return {
      ...rule,
      definition: rule.definition.replace(` references ${quoteTable(rule.target)}`, () => ` references ${target}`),
    }
  }
  const backInPlace = (rule: Rule): Rule => ({
    ...rule,
    target: rule.target && localName(moved(rule.target, standIns, namespaces), current),
    definition: rule.definition.replace(
      new RegExp(` REFERENCES ${standIn}_(\\d+)\\.`),
      (_, index) => ` REFERENCES ${spellings[index]?.name}.`,
    ),
  })
  const remapped = (tables: Catalog, from: readonly string[], to: readonly string[], rule: (rule: Rule) => Rule) =>
    new Map([...tables].map(([name, table]) => [moved(name, from, to), { ...table, rules: table.rules.map(rule) }]))
  await runAll(scratch, [
    ...[standIn, ...standIns].map((name) => `create schema ${name}`),
    `select set_config('search_path', '${standIn}, ' || current_setting('search_path'), true)`,
    ...diff(new Map(), remapped(catalog, namespaces, standIns, inStandIns)).statements,
  ])
  // A stand-in's sequence may hide the real one of its name, which PostgreSQL then qualifies.
  const qualified = `nextval('${(await scratch.query(sql`select quote_ident(${current}) as name`))[0]?.name}.`
  const unqualified = (column: Column) => ({
    ...column,
    default: column.default?.replaceAll(qualified, "nextval('") ?? null,
  })
  const read = remapped(await readCatalog(scratch, standIns), standIns, namespaces, backInPlace)
  return new Map([...read].map(([name, table]) => [name, { ...table, columns: table.columns.map(unqualified) }]))
}

/**
 * A generated migration holds PostgreSQL's spelling, and reading it PostgreSQL may change it once more, as it does
 * `varchar in (…)`. So what is not found among the existing is spelt again.
 */
export async function asPostgresSpellsIt(
  scratch: Repo,
  catalog: Catalog,
  existing: Catalog,
  current: string,
): Promise<Catalog> {
  const once = await spelt(scratch, catalog, 'kilonova_wanted', current)
  const hasRule = (table: string, rule: Rule) =>
    existing.get(table)?.rules.some(({ definition }) => definition === rule.definition)
  function hasColumn(table: string, column: Column): boolean | undefined {
    const old = named(existing.get(table)?.columns, column.name)
    return old && (column.generated ? old.generated === column.generated : old.default === column.default)
  }
  const doubtful = [...once].flatMap(([name, { columns, rules: all }]): [string, Table][] => {
    const rules = all.filter((rule) => rule.definition.includes('::') && hasRule(name, rule) === false)
    const isDoubtful = (column: Column) =>
      (column.generated ?? column.default)?.includes('ARRAY[') && hasColumn(name, column) === false
    return rules.length > 0 || columns.some(isDoubtful) ? [[name, { columns, rules }]] : []
  })
  if (doubtful.length === 0) return once
  const twice = await spelt(scratch, new Map(doubtful), 'kilonova_again', current)
  return new Map(
    [...once].map(([name, table]) => {
      const columns = twice.get(name)?.columns.filter((column) => hasColumn(name, column))
      const rules = twice.get(name)?.rules.filter((rule) => hasRule(name, rule))
      return [
        name,
        {
          ...table,
          columns: table.columns.map((column) => named(columns, column.name) ?? column),
          rules: table.rules.map((rule) => named(rules, rule.name) ?? rule),
        },
      ]
    }),
  )
}
