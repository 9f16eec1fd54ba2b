import { readFileSync } from 'node:fs'
import { sql } from 'kilonova/data'

/** Makes a database that grew for years, with something of everything. */
export async function makeUntidy(repo) {
  const text = readFileSync(new URL('../data/fixtures/untidy.sql', import.meta.url), 'utf8')
  for (const [statement] of text.matchAll(/(?:\$\$.*?\$\$|[^;])+/gs))
    if (statement.trim()) await repo.query(sql.unsafe(statement))
}
