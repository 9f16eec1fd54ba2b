// Writes schemas and a baseline migration for a database that already exists.
import { existsSync, mkdirSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { importSource } from '../../base/project/import-source.ts'
import { compare } from '../../data/migration/compare.ts'
import { fileText } from '../../data/migration/file-text.ts'
import { listMigrations, loadMigration, nextVersion } from '../../data/migration/files.ts'
import { migrator } from '../../data/migration/migrator.ts'
import { undone } from '../../data/migration/scratch.ts'
import type { Repo } from '../../data/repo/repo.ts'
import type { Schema } from '../../data/schema/schema.ts'
import { beyondRebuilding, labelOf, rebuilt, statementsFor } from '../../data/structure/rebuild.ts'
import { type Item, readStructure } from '../../data/structure/structure.ts'
import { readSurroundings } from '../../data/structure/surroundings.ts'
import { UsageError } from '../command.ts'
import type { Files } from '../gen/files.ts'
import { cautionsFor } from './cautions.ts'
import { chosen } from './chosen.ts'
import { readModels } from './model.ts'
import { SchemaWriter } from './schema-text.ts'

export interface PullOptions {
  /** The folder that holds `schemas` and `migrations`. */
  readonly root: string
  readonly scratch: Repo
  /** The PostgreSQL schemas to take. None means all. */
  readonly namespaces: readonly string[]
  /** Fields are named as their columns, and not in camelCase. */
  readonly keepsNames: boolean
}

export interface Pulled {
  readonly paths: readonly string[]
  /** In the baseline, and in no schema. */
  readonly undescribed: readonly string[]
  readonly opaque: readonly string[]
  /** What would give wrong answers, and no error. */
  readonly cautions: readonly string[]
  /** Not even in the baseline. */
  readonly omitted: readonly string[]
  /** What a generated migration would do. There should be nothing. */
  readonly unsettled: readonly string[]
}

const NAME = 'baseline'
const isRelation = ({ kind }: Item) => /table|view/.test(kind)
/** Schemas say, or need not say, what these are. */
const ORDINARY = /^(table|view|materialized view|index|constraint|sequence|type|domain|schema|extension)$/

/** The baseline's version. Whoever deleted an earlier one to pull again takes over its record. */
async function versionFor(repo: Repo, folder: string): Promise<string> {
  for (const file of await listMigrations(folder)) {
    const { up } = await loadMigration(file)
    if (typeof up === 'function' || up.length > 0) {
      throw new UsageError(
        `db pull starts an app's migrations, and ${file.version}_${file.name} is already one. Move it and its schemas away, or compare them with the database: kilonova db check`,
      )
    }
  }
  const [earlier, other] = (await migrator(repo, folder).status()).filter(({ state }) => state === 'missing')
  if (!earlier || (earlier.name === NAME && !other)) return earlier?.version ?? nextVersion(folder)
  throw new UsageError(
    `This database has run the migration ${earlier.version}_${earlier.name}, so it belongs to an app that has that file.`,
  )
}

function write(files: Files): void {
  const existing = Object.keys(files).filter((path) => existsSync(path))
  if (existing.length > 0) throw new UsageError(`Nothing was written, because these exist:\n  ${existing.join('\n  ')}`)
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(path), { recursive: true })
    writeFileSync(path, text, { flag: 'wx' })
  }
}

/** The files are tried on the scratch database, which also tells what they leave out. Only the record touches `repo`. */
export async function pull(repo: Repo, { root, scratch, namespaces, keepsNames }: PullOptions): Promise<Pulled> {
  const folder = join(root, 'migrations')
  mkdirSync(folder, { recursive: true })
  const path = join(folder, `${await versionFor(repo, folder)}_${NAME}.ts`)
  const { items, own, others, passedOver } = await chosen(repo, await readStructure(repo), namespaces)
  const lost = beyondRebuilding(items)
  const relations = own.filter((item) => isRelation(item) && !item.isInPartition && !lost.has(item))
  const baseline = relations.map(({ table }) => table as string)
  if (baseline.length === 0)
    throw new UsageError('The database has no tables. Is DATABASE_URL set to the one that you mean?')

  const models = await readModels(repo, new Set(baseline), keepsNames)
  const writer = new SchemaWriter(models)
  const inFolder = (name: string) => join(root, 'schemas', name)
  const files = Object.fromEntries(Object.entries(writer.files()).map(([name, text]) => [inFolder(name), text]))
  const statements = await statementsFor(items, scratch, {
    surroundings: await readSurroundings(repo, new Set(items.flatMap(({ namespace }) => namespace ?? []))),
    borrowed: new Set(items.filter((item) => item.namespace !== undefined && !own.includes(item))),
  })
  write(files)
  try {
    const schemas: Schema[] = []
    for (const { file, type } of models) schemas.push((await importSource(inFolder(`${file}.ts`)))[type] as Schema)
    const { keep, unsettled } = await rebuilt(scratch, statements, async () => {
      const compared = (kept: readonly string[]) => undone(scratch, () => compare(scratch, { schemas }, kept))
      const keep = [...(await compared([])).unconfirmed.keys()]
      return { keep, unsettled: (await compared(keep)).up }
    })
    const up = statements.map((statement) => ({ statement, warning: undefined }))
    write({ [path]: fileText({ up, baseline, keep: [...keep, ...others.map((name) => `${name}.*`)] }) })
    await migrator(repo, folder).migrate()
    const undescribed = [...keep, ...items.filter((item) => !lost.has(item) && !ORDINARY.test(item.kind)).map(labelOf)]
    return {
      paths: [...Object.keys(files), path],
      undescribed,
      opaque: writer.opaque,
      cautions: await cautionsFor(repo, models, writer.redacted),
      omitted: [...lost, ...passedOver].map(labelOf),
      unsettled,
    }
  } catch (error) {
    for (const written of [...Object.keys(files), path]) rmSync(written, { force: true })
    throw error
  }
}
