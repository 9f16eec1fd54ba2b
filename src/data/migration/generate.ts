import { mkdir, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { KilonovaError } from '../../base/error.ts'
import { checkOptions } from '../../base/options.ts'
import { absolutePath } from '../../base/path.ts'
import { createRepo, type Repo } from '../repo/repo.ts'
import type { Schema } from '../schema/schema.ts'
import { quote, raw } from '../sql/sql.ts'
import { type Catalog, catalogOf, readCatalog } from './catalog.ts'
import { diff } from './diff.ts'
import { listMigrations } from './files.ts'
import { migrator } from './migrator.ts'

export interface GenerateOptions {
  folder: string | URL
  /** Such as `add_tags`. */
  name: string
  /** Every schema of the application. Embeds among them are passed over. */
  schemas: readonly Schema[]
  /** Old names to new: `{ posts: 'articles', 'users.name': 'full_name' }`. A column goes by its table's new name. */
  rename?: Readonly<Record<string, string>>
  /** What may be removed: `table`, `table.column`, `table.constraint` or `table.index`. */
  drop?: readonly string[]
  /** What the migrations make, the schemas do not describe, and should stay. Named as for `drop`. */
  keep?: readonly string[]
  /** A database that can be thrown away, on which the migrations are replayed. Default: an embedded one in memory. */
  scratch?: Repo
}

function renameSql([from, to]: [string, string]): { up: string; down: string } {
  const [table = '', column] = from.split('.')
  const statement = (old: string, name: string) =>
    column === undefined
      ? `alter table ${quote(old)} rename to ${quote(name)}`
      : `alter table ${quote(table)} rename column ${quote(old)} to ${quote(name)}`
  return { up: statement(column ?? table, to), down: statement(to, column ?? table) }
}

/** Has PostgreSQL spell both sides, so that they differ only where they mean different things. Nothing is kept. */
async function compareInDatabase(
  scratch: Repo,
  renames: readonly string[],
  schemas: readonly Schema[],
): Promise<[Catalog, Catalog]> {
  const catalogs: Catalog[] = []
  const run = async (statements: readonly string[]) => {
    for (const statement of statements) await scratch.query(raw(statement))
    catalogs.push(await readCatalog(scratch))
  }
  await scratch.transaction(async () => {
    await run(renames)
    await run([
      'create schema kilonova_wanted',
      "select set_config('search_path', 'kilonova_wanted, ' || current_setting('search_path'), true)",
      ...diff(new Map(), catalogOf(schemas)).statements,
    ])
    scratch.rollback('done')
  })
  return catalogs as [Catalog, Catalog]
}

function without(catalog: Catalog, kept: readonly string[]): Catalog {
  const tables = [...catalog].filter(([table]) => !kept.includes(table))
  return new Map(
    tables.map(([table, { columns, rules }]) => {
      const isCompared = ({ name }: { name: string }) => !kept.includes(`${table}.${name}`)
      return [table, { columns: columns.filter(isCompared), rules: rules.filter(isCompared) }]
    }),
  )
}

function unconfirmed(drops: readonly string[], additions: readonly string[]): KilonovaError {
  const tableOf = (name: string) => (name.includes('.') ? name.split('.')[0] : '')
  const lines = drops.map((name) => {
    const candidates = additions.filter((added) => tableOf(added) === tableOf(name))
    return `\n  ${name}${candidates.length > 0 ? ` (or was it renamed to ${candidates.join(' or ')}?)` : ''}`
  })
  return new KilonovaError(
    'KN_MIGRATION',
    `The schemas no longer have:${lines.join('')}\nNothing was written. For each, say what you mean: drop, rename or keep (on the command line: --drop name, --rename old=new, --keep name).`,
  )
}

/** One item of the file's list. Its lines are indented, except inside string literals, which that would change. */
function listItem(statement: string): string {
  const indented = statement.replace(/'[^']*'|\n/g, (match) => (match === '\n' ? '\n    ' : match))
  return `    sql\`${indented.replace(/[\\`]|\$\{/g, '\\$&').replaceAll('\r', '\\r')}\`,\n`
}

function fileText(up: readonly string[], down: readonly string[]): string {
  const list = (statements: readonly string[]) => statements.map(listItem).join('')
  return `import { type Migration, sql } from 'kilonova/data'\n\nexport default {\n  format: 1,\n  up: [\n${list(up)}  ],\n  down: [\n${list(down)}  ],\n} satisfies Migration\n`
}

/** Now, or just after the newest migration if that is later. */
async function nextVersion(folder: string): Promise<string> {
  const newest = Number((await listMigrations(folder)).at(-1)?.version ?? 0)
  return String(Math.max(Number(new Date().toISOString().replace(/\D/g, '').slice(0, 14)), newest + 1))
}

/**
 * Writes a reversible migration from what the existing migrations build to what the schemas describe, and returns its
 * path; or `null` if they agree. It refuses to drop anything that `drop` does not name.
 */
export async function generateMigration(options: GenerateOptions): Promise<string | null> {
  checkOptions('generateMigration()', options, ['folder', 'name', 'schemas', 'rename', 'drop', 'keep', 'scratch'])
  const { name, drop = [], keep = [] } = options
  if (!/^[\w-]+$/.test(name ?? ''))
    throw new KilonovaError('KN_MIGRATION', 'A migration needs a name of letters, digits and "_", such as add_tags.')
  const folder = absolutePath(options.folder)
  const schemas = [...new Set(options.schemas)].filter((schema) => schema.table)
  // Tables first, since their columns go by the new name.
  const renames = Object.entries(options.rename ?? {})
    .sort(([a], [b]) => Number(a.includes('.')) - Number(b.includes('.')))
    .map(renameSql)
  const scratch = options.scratch ?? createRepo({ allowEmbedded: true })
  try {
    await mkdir(folder, { recursive: true })
    await migrator(scratch, folder).migrate()
    const [existing, wanted] = await compareInDatabase(
      scratch,
      renames.map(({ up }) => up),
      schemas,
    )
    const [from, to] = [without(existing, keep), without(wanted, keep)]
    const [forward, back] = [diff(from, to), diff(to, from)]
    const silent = forward.drops.filter((dropped) => !drop.includes(dropped))
    if (silent.length > 0) throw unconfirmed(silent, back.drops)
    if (forward.statements.length + renames.length === 0) return null
    const path = join(folder, `${await nextVersion(folder)}_${name}.ts`)
    const text = fileText(
      [...renames.map(({ up }) => up), ...forward.statements],
      [...back.statements, ...renames.map(({ down }) => down).reverse()],
    )
    await writeFile(path, text, { flag: 'wx' })
    return path
  } finally {
    if (!options.scratch) await scratch.close()
  }
}
