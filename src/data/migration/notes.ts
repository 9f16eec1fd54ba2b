// What a migration leaves as it was, although its meaning has changed.
import { type Catalog, type Column, named } from './catalog.ts'

function* notesOn(path: string, before: Column, after: Column, target: Catalog): Generator<string> {
  const isNowZoned = /^timestamp.* without/.test(before.type) && /^timestamp.* with time/.test(after.type)
  if (isNowZoned && /at time zone|timezone\(/i.test(after.default ?? ''))
    yield `The default of ${path} gives a time without a zone, which each session will read in its own. Make it now().`
  if (!before.sequence || !after.identity) return
  for (const [table, { columns }] of target)
    for (const { name, default: fallback } of columns)
      if (fallback === before.default)
        yield `${table}.${name} goes on with the sequence that ${path} leaves, so the two will give the same numbers.`
}

export function notesOnDefaults(existing: Catalog, target: Catalog): string[] {
  return [...target].flatMap(([table, { columns }]) =>
    columns.flatMap((after) => {
      const before = named(existing.get(table)?.columns, after.name)
      return before ? [...notesOn(`${table}.${after.name}`, before, after, target)] : []
    }),
  )
}
