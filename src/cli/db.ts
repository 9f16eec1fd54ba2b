import { relative } from 'node:path'
import { enableTypeScript } from '../base/project/import-source.ts'
import { inspection } from '../contracts/inspection.ts'
import { repoLink } from '../contracts/repo-link.ts'
import { migrator, type Repo } from '../data/index.ts'
import { generate as generateFile } from '../data/migration/generate.ts'
import type { Migrator } from '../data/migration/migrator.ts'
import { type Command, type Input, printJson, table, toNumber, UsageError } from './command.ts'
import { pauseDevServer } from './dev/control.ts'
import {
  APP_OPTION,
  appFile,
  enterEnvironment,
  JSON_OPTION,
  loadApp,
  migrationsBeside,
  repoOf,
  schemasBeside,
} from './project.ts'
import { onScratch, SCRATCH_OPTION } from './scratch.ts'

/** Opens the app's database. If `dev` holds the embedded one, it lets go until this process ends. */
export async function withRepo<T>(
  input: Input,
  work: (repo: Repo, file: string, loaded: Awaited<ReturnType<typeof loadApp>>) => Promise<T>,
  prefer?: 'source',
): Promise<T> {
  enterEnvironment(process.env.NODE_ENV || 'development')
  const file = appFile(input, prefer ?? (process.env.NODE_ENV === 'production' ? 'build' : 'source'))
  inspection.now = true
  const loaded = await loadApp(file)
  const repo = repoOf(loaded.app)
  if (repo[repoLink].embedded && (await pauseDevServer()))
    console.error('kilonova dev has let go of the embedded database, and restarts when this is done.')
  try {
    return await work(repo, file, loaded)
  } finally {
    await loaded.app.close()
  }
}

function withMigrator<T>(input: Input, work: (migrations: Migrator) => Promise<T>): Promise<T> {
  return withRepo(input, (repo, file) => work(migrator(repo, migrationsBeside(file))))
}

const report = (verb: string, names: readonly string[], otherwise: string) =>
  console.log(names.map((name) => `${verb} ${name}`).join('\n') || otherwise)

export const migrate: Command = {
  name: 'db migrate',
  about: 'Apply every pending migration',
  details: 'The db commands run in development, unless NODE_ENV says otherwise.',
  options: APP_OPTION,
  run: async (input) =>
    report('Migrated', await withMigrator(input, (migrations) => migrations.migrate()), 'Nothing to migrate.'),
}

export const rollback: Command = {
  name: 'db rollback',
  args: '[n]',
  about: 'Undo the last n (1) migrations',
  options: APP_OPTION,
  async run(input) {
    const count = toNumber('The number of migrations', input.args[0] ?? '1')
    report(
      'Rolled back',
      await withMigrator(input, (migrations) => migrations.rollback(count)),
      'Nothing to roll back.',
    )
  },
}

export const status: Command = {
  name: 'db status',
  about: 'List the migrations, and whether each is applied',
  options: { ...JSON_OPTION, ...APP_OPTION },
  async run(input) {
    const all = await withMigrator(input, (migrations) => migrations.status())
    if (input.flag('json')) printJson(all)
    else
      console.log(
        table(all.map(({ state, version, name }) => [state, `${version}_${name}`])) || 'There are no migrations.',
      )
  },
}

function toRename(text: string): [string, string] {
  const [, from, to] = /^([^=]+)=([^=]+)$/.exec(text) ?? []
  if (from && to) return [from, to]
  throw new UsageError(`--rename takes old=new, such as posts.title=headline, not "${text}".`)
}

/** Writes the migration that the schemas call for. It works on a scratch database, and never opens the app's. */
export async function writeMigration(input: Input, name: string): Promise<string | null> {
  enterEnvironment(process.env.NODE_ENV || 'development')
  const file = appFile(input)
  await enableTypeScript()
  const folder = migrationsBeside(file)
  const schemas = Object.values(await schemasBeside(file))
  const rename = Object.fromEntries(input.list('rename').map(toRename))
  const { path, warnings, left } = await onScratch(input, (scratch) =>
    generateFile({
      folder,
      name,
      schemas,
      rename,
      drop: input.list('drop'),
      alter: input.list('alter'),
      keep: input.list('keep'),
      scratch,
    }),
  )
  if (left.length > 0)
    console.log(`Left as they are, since the schemas do not say (--alter name changes one):\n  ${left.join('\n  ')}`)
  for (const warning of warnings) console.log(`Note: ${warning}`)
  return path && relative('', path)
}

export const generate: Command = {
  name: 'db generate',
  args: '[name]',
  about: 'Write a migration from the difference between the schemas and the existing migrations',
  details: 'Schemas are those exported by schemas.ts, or by the files in schemas/, beside the app.',
  options: {
    rename: { value: 'old=new', about: 'A table or table.column that was renamed. Can be repeated' },
    drop: { value: 'name', about: 'A table, table.column or table.index that may be removed. Can be repeated' },
    alter: { value: 'name', about: 'A column or constraint that may be loosened or retyped. Can be repeated' },
    keep: { value: 'name', about: 'Something that the schemas lack and that should stay. Can be repeated' },
    ...SCRATCH_OPTION,
    ...APP_OPTION,
  },
  async run(input) {
    const path = await writeMigration(input, input.args[0] ?? 'update_schemas')
    console.log(
      path ? `Wrote ${path}\nRead it, then run: kilonova db migrate` : 'The migrations already match the schemas.',
    )
  },
}
