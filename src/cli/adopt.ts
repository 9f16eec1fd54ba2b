// The commands that set an app beside a database which it did not make alone.
import { dirname, relative } from 'node:path'
import { enableTypeScript } from '../base/project/import-source.ts'
import { findDrift } from '../data/structure/drift.ts'
import { type Command, printJson, section } from './command.ts'
import { withRepo } from './db.ts'
import { format } from './gen/files.ts'
import { APP_OPTION, JSON_OPTION, migrationsBeside, schemasBeside } from './project.ts'
import { pull as pullFiles } from './pull/pull.ts'
import { onScratch, SCRATCH_OPTION } from './scratch.ts'

export const pull: Command = {
  name: 'db pull',
  about: 'Write schemas and a baseline migration for the database that the app already has',
  details: 'It changes nothing in that database, but for recording the baseline as applied.',
  options: {
    schema: { value: 'name', about: 'Take only this PostgreSQL schema. Can be repeated' },
    'keep-names': { about: 'Name fields as their columns, and not in camelCase' },
    ...SCRATCH_OPTION,
    ...APP_OPTION,
  },
  async run(input) {
    await enableTypeScript()
    const options = { namespaces: input.list('schema'), keepsNames: input.flag('keep-names') }
    const pulled = await withRepo(
      input,
      (repo, file) => onScratch(input, (scratch) => pullFiles(repo, { ...options, root: dirname(file), scratch })),
      'source',
    )
    const paths = pulled.paths.map((path) => relative('', path))
    format(paths)
    for (const path of paths) console.log(`Wrote ${path}`)
    section('No schema describes these. The baseline has them, and db generate leaves them alone', pulled.undescribed)
    section("These are read as PostgreSQL's text. For other values, see field.custom()", pulled.opaque)
    section('The baseline does not have these. Make those that are yours by hand in a new database', pulled.omitted)
    section('Take care', pulled.cautions)
    section('The schemas are not exact, so db generate would do this. Please report it', pulled.unsettled)
    console.log('\nThe baseline is recorded as applied. From now on, change the schemas and run: kilonova db generate')
  },
}

export const check: Command = {
  name: 'db check',
  about: 'Fail if the schemas, the migrations and the database disagree',
  details: 'It only reads the database. The exit code is 1 if they disagree.',
  options: { ...SCRATCH_OPTION, ...JSON_OPTION, ...APP_OPTION },
  async run(input) {
    const drift = await withRepo(input, async (repo, file) => {
      const schemas = Object.values(await schemasBeside(file))
      return onScratch(input, (scratch) => findDrift(repo, scratch, migrationsBeside(file), schemas))
    })
    const agrees = Object.values(drift).every((lines) => lines.length === 0)
    if (input.flag('json')) printJson(drift)
    else if (agrees) console.log('The schemas, the migrations and the database agree.')
    else {
      section('The schemas and the migrations differ (run: kilonova db generate)', drift.schemas)
      section('The migrations and their records differ (see: kilonova db status)', drift.history)
      section('The database is not as its migrations made it', drift.database)
    }
    return agrees ? 0 : 1
  },
}
