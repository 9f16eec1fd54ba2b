import { existsSync, mkdirSync, readdirSync, statSync } from 'node:fs'
import { basename, dirname, join, resolve } from 'node:path'
import { PACKAGE_ROOT } from '../base/project/assets.ts'
import { readJsonFile } from '../base/project/manifest.ts'
import { type Command, UsageError } from './command.ts'
import { template, writeFiles } from './gen/files.ts'
import { npm } from './npm.ts'

interface OwnManifest {
  devDependencies: Record<string, string>
  engines: object
}

/** How the new app gets this very copy. A bare name would fetch whatever the registry has under it. */
async function ownSpecifier(target: string): Promise<string> {
  const home = dirname(PACKAGE_ROOT)
  if (basename(home) !== 'node_modules') return `file:${resolve(PACKAGE_ROOT)}`
  const resolved = readJsonFile<{ packages?: Record<string, { resolved?: string }> }>(join(home, '.package-lock.json'))
    ?.packages?.['node_modules/kilonova']?.resolved
  if (resolved?.startsWith('git')) return resolved
  // The tarball that it came from may be gone, and a copy inside the app travels with it to a server.
  const vendor = join(target, 'vendor')
  mkdirSync(vendor, { recursive: true })
  const packed = await npm(['pack', '--ignore-scripts', '--pack-destination', vendor], PACKAGE_ROOT)
  if (!packed.ok)
    throw new UsageError(`This copy of Kilonova could not be packed. Name a source with --from.\n${packed.stderr}`)
  return `file:vendor/${readdirSync(vendor)[0]}`
}

function manifest(name: string, kilonova: string): string {
  const { devDependencies: versions, engines } = readJsonFile(join(PACKAGE_ROOT, 'package.json')) as OwnManifest
  const pick = (...names: string[]) => Object.fromEntries(names.map((dependency) => [dependency, versions[dependency]]))
  const scripts = {
    dev: 'kilonova dev',
    // The compiler leaves old files, and a deleted migration must not reach production.
    build: `node -e "fs.rmSync('dist', { recursive: true, force: true })" && tsc -p tsconfig.build.json`,
    start: 'kilonova start',
    test: 'node --import tsx --import ./test/environment.ts --test test/*.test.ts',
    typecheck: 'tsc',
    // Oxlint, because it has the compiler's types: Biome cannot tell that a library's function returns a promise.
    lint: 'oxlint --deny-warnings src test',
    format: 'biome check --write',
  }
  const dependencies = { ...pick('@electric-sql/pglite'), kilonova }
  return `${JSON.stringify({ name, private: true, type: 'module', engines, kilonova: { secrets: ['DATABASE_URL'] }, scripts, dependencies, devDependencies: pick('@biomejs/biome', '@types/node', 'oxlint', 'oxlint-tsgolint', 'tsx', 'typescript') }, null, 2)}\n`
}

export const newApp: Command = {
  name: 'new',
  args: '<dir>',
  about: 'Make a new application',
  options: {
    from: {
      value: 'specifier',
      about: 'Where the app gets Kilonova: a tarball, git URL or folder (default: this copy)',
    },
  },
  async run(input) {
    const [folder = ''] = input.args
    const target = resolve(folder)
    if (
      existsSync(target) &&
      (!statSync(target).isDirectory() || readdirSync(target).some((entry) => entry !== '.git'))
    )
      throw new UsageError(`${folder} is not empty. Choose a new folder.`)
    const from = input.text('from')
    if (from && !existsSync(from) && !/^(git|file:|https:)/.test(from))
      throw new UsageError(`--from must be a tarball, a git URL or a folder, and "${from}" is none of them.`)
    const name =
      basename(target)
        .toLowerCase()
        .replace(/[^a-z0-9]+/g, '-')
        .replace(/^-|-$/g, '') || 'app'
    const files = Object.entries(template('new')).map(([path, text]) => [path, text.replaceAll('APP_NAME', name)])
    const kilonova = from ? (existsSync(from) ? `file:${resolve(from)}` : from) : await ownSpecifier(target)
    writeFiles(folder, { 'package.json': manifest(name, kilonova), ...Object.fromEntries(files) }, false)
    console.log(`\nNext:\n  cd ${/\s/.test(folder) ? JSON.stringify(folder) : folder}\n  npm install\n  npm run dev`)
  },
}
