// Where the schemas, the migrations and a live database disagree.
import { codeOf, messageOf } from '../../base/error.ts'
import { compare } from '../migration/compare.ts'
import { keptBy } from '../migration/files.ts'
import { migrateOnly, migrator } from '../migration/migrator.ts'
import { undone } from '../migration/scratch.ts'
import type { Repo } from '../repo/repo.ts'
import type { Schema } from '../schema/schema.ts'
import { sql } from '../sql/sql.ts'
import { beyondRebuilding, labelOf, rebuilt, statementsFor } from './rebuild.ts'
import { type Item, readStructure, tableText } from './structure.ts'

export interface Drift {
  /** What the schemas ask for and no migration does, or the other way round. */
  readonly schemas: string[]
  /** Migrations that have not run, or have run and have no file. */
  readonly history: string[]
  /** Where the database is not as the migrations that ran would have made it. */
  readonly database: string[]
}

const oneLine = (text: string) => text.replace(/\s+/g, ' ').trim()

/** The order of a table's columns is no part of it. */
const definitionOf = ({ statements = [], columns }: Item) =>
  statements.map((text) => text.replace(tableText(columns), ''))

/** The two texts from a little before they part. */
function whereTheyPart(live: string, made: string): string {
  let same = 0
  while (same < live.length && live[same] === made[same]) same++
  const start = Math.max(0, same - 60)
  const shown = (text: string) =>
    text
      ? `${start > 0 ? '…' : ''}${oneLine(text.slice(start, same + 100))}${text.length > same + 100 ? '…' : ''}`
      : 'nothing'
  return `the database has ${shown(live)}; the migrations have ${shown(made)}`
}

function contrast(label: string, live: string | undefined, made: string | undefined): string[] {
  if (live === made) return []
  if (live === undefined) return [`${label} is missing from the database`]
  return [made === undefined ? `${label} is in no migration` : `${label} differs: ${whereTheyPart(live, made)}`]
}

function differences(live: readonly Item[], made: readonly Item[], kept: readonly string[]): string[] {
  const byLabel = (items: readonly Item[]) => {
    const lost = beyondRebuilding(items)
    return new Map(items.flatMap((item) => (lost.has(item) ? [] : [[labelOf(item), item] as const])))
  }
  const [theirs, ours] = [byLabel(live), byLabel(made)]
  const tablesOf = (items: readonly Item[]) =>
    new Set(items.flatMap(({ kind, table }) => (/table|view/.test(kind) ? [table] : [])))
  const [theirTables, ourTables] = [tablesOf(live), tablesOf(made)]
  return [...new Set([...ours.keys(), ...theirs.keys()])].flatMap((label) => {
    const [there, here] = [theirs.get(label), ours.get(label)]
    const { table, namespace, kind, isInPartition } = (there ?? here) as Item
    if (!there || !here) {
      const isTableToo = table !== undefined && !(theirTables.has(table) && ourTables.has(table))
      // Partitions come and go with the rows.
      if (isTableToo && (isInPartition || !/table|view/.test(kind))) return []
      if (!here && (kept.includes(`${namespace}.*`) || (isTableToo && kept.includes(table)))) return []
      return contrast(label, there && '', here && '')
    }
    const [actual, expected] = [definitionOf(there), definitionOf(here)]
    const only = (some: string[], others: string[]) => some.filter((text) => !others.includes(text)).join('; ')
    return [
      ...contrast(label, only(actual, expected), only(expected, actual)),
      ...[...new Set([...here.columns.keys(), ...there.columns.keys()])].flatMap((name) =>
        contrast(`column ${here.name}.${name}`, there.columns.get(name), here.columns.get(name)),
      ),
    ]
  })
}

/** Versions of PostgreSQL spell things differently, and one may change a spelling on reading it. Twice settles that. */
async function respelt(scratch: Repo, items: readonly Item[]): Promise<Item[]> {
  const again = async (given: readonly Item[]) =>
    rebuilt(scratch, await statementsFor(given, scratch), () => readStructure(scratch))
  return again(await again(items))
}

async function databaseDrift(repo: Repo, scratch: Repo, kept: readonly string[]): Promise<string[]> {
  const [all, made] = [await readStructure(repo), await readStructure(scratch)]
  const labels = new Set(made.map(labelOf))
  const live = all.filter((item) => labels.has(labelOf(item)) || !kept.includes(`${item.namespace}.*`))
  const found = differences(live, made, kept)
  if (found.length === 0) return found
  try {
    return differences(await respelt(scratch, live), await respelt(scratch, made), kept)
  } catch (error) {
    if (codeOf(error) !== 'KN_MIGRATION') throw error
    return [...found, `Some of these may be a matter of spelling. ${messageOf(error)}`]
  }
}

/** As `disable trigger all` leaves them, after an import. */
async function unenforced(repo: Repo): Promise<string[]> {
  const keys = await repo.query<{ name: string }>(sql`
    select distinct format('%I on %s', conname, conrelid::regclass) as name from pg_constraint c join pg_trigger on tgconstraint = c.oid
    where contype = 'f' and tgenabled = 'D' order by 1`)
  return keys.map(({ name }) => `constraint ${name} is not enforced, since its triggers are disabled`)
}

async function schemaDrift(scratch: Repo, schemas: readonly Schema[], kept: readonly string[]): Promise<string[]> {
  try {
    const { up, unconfirmed } = await undone(scratch, () => compare(scratch, { schemas }, kept))
    const undescribed = [...unconfirmed.keys()]
    const rest =
      undescribed.length > 0
        ? (await undone(scratch, () => compare(scratch, { schemas, keep: undescribed }, kept))).up
        : up
    return [
      ...undescribed.map((path) => `${path} is in no schema`),
      ...rest.map((text) => `no migration does: ${oneLine(text)}`),
    ]
  } catch (error) {
    if (codeOf(error) !== 'KN_MIGRATION') throw error
    return [oneLine(messageOf(error))]
  }
}

/** It only reads `repo`. */
export async function findDrift(repo: Repo, scratch: Repo, folder: string, schemas: readonly Schema[]): Promise<Drift> {
  const status = await migrator(repo, folder).status()
  const history = status.flatMap(({ version, name, state }) =>
    state === 'applied' ? [] : `${version}_${name} ${state === 'pending' ? 'has not run' : 'has run, and has no file'}`,
  )
  const kept = await keptBy(folder)
  await migrateOnly(scratch, folder, (file) =>
    status.some(({ version, state }) => version === file.version && state === 'applied'),
  )
  const database = [...(await databaseDrift(repo, scratch, kept)), ...(await unenforced(repo))]
  await migrator(scratch, folder).migrate()
  return { schemas: await schemaDrift(scratch, schemas, kept), history, database }
}
