import { mkdir, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { KilonovaError, messageOf } from '../../base/error.ts'
import { checkOptions } from '../../base/options.ts'
import { absolutePath } from '../../base/path.ts'
import { createRepo, type Repo } from '../repo/repo.ts'
import type { Schema } from '../schema/schema.ts'
import { literal, raw } from '../sql/sql.ts'
import { type Catalog, named, type Rule, readCatalog, readRelations, type Table } from './catalog.ts'
import { diff } from './diff.ts'
import { listMigrations } from './files.ts'
import { migrator } from './migrator.ts'
import { Reconciler } from './reconcile.ts'
import { type Line, rehearse } from './rehearse.ts'
import { renameSteps } from './renames.ts'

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
  /** What may become as the schemas say, although that loosens it or changes what they do not describe. Named as for `drop`. */
  alter?: readonly string[]
  /** What the migrations make, the schemas do not describe, and should stay. Named as for `drop`. */
  keep?: readonly string[]
  /** A database that can be thrown away, on which the migrations are replayed. Default: an embedded one in memory. */
  scratch?: Repo
}

/** Runs `work` in a transaction that is then rolled back. */
async function undone<T>(scratch: Repo, work: () => Promise<T>): Promise<T> {
  let value: T | undefined
  await scratch.transaction(async () => {
    value = await work()
    scratch.rollback('done')
  })
  return value as T
}

async function runAll(scratch: Repo, statements: readonly string[]): Promise<void> {
  for (const statement of statements) {
    await scratch.query(raw(statement)).catch((cause) => {
      const message = `Nothing was written, because PostgreSQL refuses what the schemas describe. ${messageOf(cause)}`
      throw new KilonovaError('KN_MIGRATION', message, { cause })
    })
  }
}

async function spelt(scratch: Repo, catalog: Catalog, schema: string): Promise<Catalog> {
  await runAll(scratch, [
    `create schema ${schema}`,
    `select set_config('search_path', '${schema}, ' || current_setting('search_path'), true)`,
    ...diff(new Map(), catalog).statements,
  ])
  return readCatalog(scratch)
}

/**
 * Has PostgreSQL spell a structure, so that it differs from the existing one only where it means something else. A
 * generated migration holds that spelling, and reading it PostgreSQL may change it once more, as it does `varchar in (…)`.
 */
async function asPostgresSpellsIt(scratch: Repo, catalog: Catalog, existing: Catalog): Promise<Catalog> {
  const once = await spelt(scratch, catalog, 'kilonova_wanted')
  const isThere = (table: string, rule: Rule) =>
    existing.get(table)?.rules.some(({ definition }) => definition === rule.definition)
  const doubtful = [...once].flatMap(([name, { columns, rules: all }]): [string, Table][] => {
    const rules = all.filter((rule) => rule.definition.includes('::') && isThere(name, rule) === false)
    return rules.length > 0 ? [[name, { columns, rules }]] : []
  })
  if (doubtful.length === 0) return once
  const twice = await spelt(scratch, new Map(doubtful), 'kilonova_wanted_again')
  return new Map(
    [...once].map(([name, table]) => {
      const again = twice.get(name)?.rules.filter((rule) => isThere(name, rule))
      return [name, { ...table, rules: table.rules.map((rule) => named(again, rule.name) ?? rule) }]
    }),
  )
}

function without(catalog: Catalog, kept: readonly string[]): Catalog {
  const tables = [...catalog].filter(([table]) => !kept.includes(table))
  return new Map(
    tables.map(([table, { columns, rules, trimmings }]) => {
      const isCompared = ({ name }: { name: string }) => !kept.includes(`${table}.${name}`)
      return [table, { columns: columns.filter(isCompared), rules: rules.filter(isCompared), trimmings }]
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

function unagreed(questions: readonly string[]): KilonovaError {
  return new KilonovaError(
    'KN_MIGRATION',
    `To follow the schemas:${questions.map((line) => `\n  ${line}`).join('')}\nNothing was written. For each, say what you mean: alter or keep (on the command line: --alter name, --keep name).`,
  )
}

const QUOTED = /"[^"]*"|\bE'(?:[^'\\]|\\.|'')*'|'((?:[^']|'')*)'/gs

/** A backslash in a plain string is an escape on a server with `standard_conforming_strings = off`. */
const escaped = (statement: string) =>
  statement.replace(QUOTED, (whole, text?: string) =>
    text?.includes('\\') ? literal(text.replaceAll("''", "'")) : whole,
  )

/** One item of the file's list. Its lines are indented, except inside string literals, which that would change. */
function listItem({ statement, warning }: Line): string {
  const indented = statement.replace(/'[^']*'|\n/g, (match) => (match === '\n' ? '\n    ' : match))
  return `${warning ? `    // ${warning}\n` : ''}    sql\`${indented.replace(/[\\`]|\$\{/g, '\\$&').replaceAll('\r', '\\r')}\`,\n`
}

function fileText({ up, down }: Record<'up' | 'down', Line[]>): string {
  const list = (lines: readonly Line[]) => lines.map(listItem).join('')
  return `import { type Migration, sql } from 'kilonova/data'\n\nexport default {\n  format: 1,\n  up: [\n${list(up)}  ],\n  down: [\n${list(down)}  ],\n} satisfies Migration\n`
}

/** Now, or just after the newest migration if that is later. */
async function nextVersion(folder: string): Promise<string> {
  const newest = Number((await listMigrations(folder)).at(-1)?.version ?? 0)
  return String(Math.max(Number(new Date().toISOString().replace(/\D/g, '').slice(0, 14)), newest + 1))
}

interface Generated {
  readonly path: string | null
  /** What the file's comments say of its way up. */
  readonly warnings: readonly string[]
  /** Where the database has more than the schemas say. */
  readonly left: readonly string[]
}

async function compare(scratch: Repo, options: GenerateOptions, renames: readonly string[]) {
  const { drop = [], keep = [], alter = [], rename = {} } = options
  await runAll(scratch, ['set local standard_conforming_strings = on', ...renames])
  const [existing, relations] = [await readCatalog(scratch), await readRelations(scratch)]
  // A schema may also stand for a view or a partition, which is not ours to make.
  const schemas = [...new Set(options.schemas)].filter(
    ({ table }) => table && (existing.has(table) || !relations.has(table)),
  )
  const renamed = Object.entries(rename).map(([from, to]) => (from.includes('.') ? from.replace(/\..*/, '') : to))
  // Whoever lets a thing be dropped also lets it be altered.
  const reconciler = new Reconciler(existing, schemas, { alter: [...alter, ...drop], keep, renamed })
  const target = reconciler.target(await asPostgresSpellsIt(scratch, reconciler.said, existing))
  const [from, to] = [without(existing, keep), without(target, keep)]
  const [forward, back] = [diff(from, to), diff(to, from)]
  const silent = forward.drops.filter((dropped) => ![...drop, ...reconciler.superseded].includes(dropped))
  if (silent.length > 0) throw unconfirmed(silent, back.drops)
  if (reconciler.questions.length > 0) throw unagreed(reconciler.questions)
  return { existing, up: forward.statements.map(escaped), down: back.statements.map(escaped), left: reconciler.left }
}

/** `generateMigration`, with what a person should be told. */
export async function generate(options: GenerateOptions): Promise<Generated> {
  const known = ['folder', 'name', 'schemas', 'rename', 'drop', 'alter', 'keep', 'scratch'] as const
  checkOptions('generateMigration()', options, known)
  const { name, keep = [] } = options
  if (!/^[\w-]+$/.test(name ?? ''))
    throw new KilonovaError('KN_MIGRATION', 'A migration needs a name of letters, digits and "_", such as add_tags.')
  const folder = absolutePath(options.folder)
  const { up: renaming, down: unrenaming, drop } = renameSteps(options.rename ?? {}, options.drop ?? [])
  const scratch = options.scratch ?? createRepo({ allowEmbedded: true })
  try {
    await mkdir(folder, { recursive: true })
    await migrator(scratch, folder).migrate()
    const { existing, up, down, left } = await undone(scratch, () => compare(scratch, { ...options, drop }, renaming))
    if (up.length + renaming.length === 0) return { path: null, warnings: [], left }
    const steps = { up: [...renaming, ...up], down: [...down, ...unrenaming] }
    const lines = await undone(scratch, () => rehearse(scratch, steps, { names: keep, existing }))
    const path = join(folder, `${await nextVersion(folder)}_${name}.ts`)
    await writeFile(path, fileText(lines), { flag: 'wx' })
    return { path, warnings: [...new Set(lines.up.flatMap(({ warning }) => warning ?? []))], left }
  } finally {
    if (!options.scratch) await scratch.close()
  }
}

/**
 * Writes a reversible migration from what the existing migrations build to what the schemas describe, and returns its
 * path; or `null` if they agree. What the schemas do not say is left as it is. It refuses to drop anything that `drop`
 * does not name, and to loosen anything that `alter` does not.
 */
export async function generateMigration(options: GenerateOptions): Promise<string | null> {
  return (await generate(options)).path
}
