import { existsSync, readdirSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { Application } from '../app/app.ts'
import { codeOf } from '../base/error.ts'
import { enableTypeScript, importSource } from '../base/project/import-source.ts'
import { projectSettings } from '../base/project/manifest.ts'
import { inspection } from '../contracts/inspection.ts'
import { Repo } from '../data/repo/repo.ts'
import { Schema } from '../data/schema/schema.ts'
import { type Input, UsageError } from './command.ts'
import { loadEnvFile } from './env-file.ts'

export const APP_OPTION = {
  app: { value: 'file', about: 'The module whose default export is the app (default: src/app.ts)' },
}
export const JSON_OPTION = { json: { about: 'Print JSON' } }
export const ENV_OPTION = { env: { value: 'name', about: 'The environment to inspect (default: production)' } }

const SOURCES = ['src/app.ts', 'app.ts', 'src/app.js', 'app.js']

/** The app's module. Schemas and migrations live beside it. */
export function appFile(input: Input, prefer: 'source' | 'build' = 'source'): string {
  const named = input.text('app') ?? projectSettings().app
  const built = named?.replace(/(^|\/)src\/(.*)\.ts$/, '$1dist/$2.js') ?? 'dist/app.js'
  const sources = named ? [named] : SOURCES
  const candidates = input.text('app') ? sources : prefer === 'build' ? [built, ...sources] : [...sources, built]
  const found = candidates.find((candidate) => existsSync(candidate))
  if (found) return resolve(found)
  throw new UsageError(
    `There is no app here: ${sources[0]} is missing. Run this in an app's folder, name the file with --app, or make one with: kilonova new <dir>`,
  )
}

/** Sets NODE_ENV before the app's code reads it. Outside production, `.env` supplies variables that are not set. */
export function enterEnvironment(name: string): void {
  process.env.NODE_ENV = name
  if (name === 'development') loadEnvFile()
}

export async function loadApp(file: string): Promise<{ app: Application; exports: Record<string, unknown> }> {
  if (/\.m?ts$/.test(file)) await enableTypeScript()
  const exports = await importSource(file)
  const app = exports.default ?? exports.app
  if (app instanceof Application) return { app, exports }
  throw new UsageError(
    `${file} must export default createApp({ … }), and not call listen(). If it does, run the app's own copy: npx kilonova`,
  )
}

/** For the commands that look at an app. Nothing listens or connects until it is asked to. */
export function inspectApp(input: Input): ReturnType<typeof loadApp> {
  const name = input.text('env') ?? 'production'
  if (!['development', 'test', 'production'].includes(name))
    throw new UsageError('--env is development, test or production.')
  enterEnvironment(name)
  inspection.now = true
  return loadApp(appFile(input)).catch((error) => {
    if (codeOf(error) === 'KN_CONFIG' && name !== 'development' && existsSync('.env'))
      console.error(`This looks at the app in ${name}, where .env is not read.`)
    throw error
  })
}

export function repoOf({ options }: Application): Repo {
  if (options.repo instanceof Repo) return options.repo
  throw new UsageError('This app has no database. Pass one: createApp({ repo }).')
}

export const migrationsBeside = (file: string): string => join(dirname(file), 'migrations')

/** Every schema that `schemas.ts`, or a file under `schemas/`, exports, by its name there. */
export async function schemasBeside(file: string): Promise<Record<string, Schema>> {
  const folder = join(dirname(file), 'schemas')
  const inside = existsSync(folder)
    ? readdirSync(folder, { recursive: true }).map((name) => join(folder, String(name)))
    : []
  const files = [`${folder}.ts`, `${folder}.js`, ...inside].filter(
    (path) => /(?<!\.d|\.test)\.m?[jt]s$/.test(path) && existsSync(path),
  )
  const schemas: Record<string, Schema> = {}
  for (const path of files) {
    for (const [name, value] of Object.entries(await importSource(path))) {
      if (value instanceof Schema)
        schemas[name === 'default' || (name in schemas && schemas[name] !== value) ? value.table : name] = value
    }
  }
  return schemas
}
