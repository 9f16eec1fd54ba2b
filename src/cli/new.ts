import { execFileSync } from 'node:child_process'
import { existsSync, mkdirSync, readdirSync, readFileSync } from 'node:fs'
import { basename, dirname, join, resolve } from 'node:path'
import { PACKAGE_ROOT } from '../base/assets.ts'
import { type Command, UsageError } from './command.ts'
import { template, writeFiles } from './gen/files.ts'

const readJson = (path: string) => (existsSync(path) ? JSON.parse(readFileSync(path, 'utf8')) : undefined)

/** How the new app gets this very copy. A bare name would fetch whatever the registry has under it. */
function ownSpecifier(target: string): string {
  const home = dirname(PACKAGE_ROOT)
  if (basename(home) !== 'node_modules') return `file:${resolve(PACKAGE_ROOT)}`
  const resolved: unknown = readJson(join(home, '.package-lock.json'))?.packages?.['node_modules/kilonova']?.resolved
  if (typeof resolved === 'string' && resolved.startsWith('git')) return resolved
  // The tarball that it came from may be gone, and a copy inside the app travels with it to a server.
  const vendor = join(target, 'vendor')
  mkdirSync(vendor, { recursive: true })
  const npm =
    process.platform === 'win32'
      ? [process.execPath, join(dirname(process.execPath), 'node_modules/npm/bin/npm-cli.js')]
      : ['npm']
  execFileSync(npm[0] ?? '', [...npm.slice(1), 'pack', '--silent', '--ignore-scripts', '--pack-destination', vendor], {
    cwd: PACKAGE_ROOT,
    stdio: ['ignore', 'ignore', 'inherit'],
  })
  return `file:vendor/${readdirSync(vendor)[0]}`
}

function manifest(name: string, kilonova: string): string {
  const { devDependencies: versions, engines } = readJson(join(PACKAGE_ROOT, 'package.json'))
  const pick = (...names: string[]) => Object.fromEntries(names.map((dependency) => [dependency, versions[dependency]]))
  const scripts = {
    dev: 'kilonova dev',
    build: 'tsc -p tsconfig.build.json',
    start: 'kilonova start',
    test: 'node --import tsx --import ./test/environment.ts --test test/*.test.ts',
    typecheck: 'tsc',
    lint: 'biome lint --error-on-warnings',
    format: 'biome check --write',
  }
  const dependencies = { ...pick('@electric-sql/pglite'), kilonova }
  return `${JSON.stringify({ name, private: true, type: 'module', engines, scripts, dependencies, devDependencies: pick('@biomejs/biome', '@types/node', 'tsx', 'typescript') }, null, 2)}\n`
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
    if (existsSync(target) && readdirSync(target).some((entry) => entry !== '.git'))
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
    const kilonova = from ? (existsSync(from) ? `file:${resolve(from)}` : from) : ownSpecifier(target)
    writeFiles(folder, { 'package.json': manifest(name, kilonova), ...Object.fromEntries(files) }, false)
    console.log(`\nNext:\n  cd ${/\s/.test(folder) ? JSON.stringify(folder) : folder}\n  npm install\n  npm run dev`)
  },
}
