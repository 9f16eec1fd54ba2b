// How a person names a part of a database: `posts`, `posts.title` or `billing.plans.price`.
import { joinTable, splitTable } from '../schema/names.ts'

/** A table of the current schema goes by its bare name, however a schema spells it. */
export function localName(table: string, current: string | undefined): string {
  const { namespace, name } = splitTable(table)
  return namespace === current ? joinTable({ namespace: undefined, name }) : table
}

/** Only the tables that there are can tell `billing.plans` from `posts.title`. */
export function splitPath(path: string, tables: Iterable<string>): [table: string, member?: string] {
  const [table = path.split('.')[0] as string] = [...tables]
    .filter((known) => path === known || path.startsWith(`${known}.`))
    .sort((a, b) => b.length - a.length)
  return table === path ? [table] : [table, path.slice(table.length + 1)]
}
