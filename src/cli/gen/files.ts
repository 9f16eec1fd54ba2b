import { spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { assetPath } from '../../base/project/assets.ts'
import { UsageError } from '../command.ts'

/** Text by path. */
export type Files = Record<string, string>

/** The files of a template. One whose name starts with "_" gets a dot there, or loses it: npm and our own tools would act on it. */
export function template(name: string): Files {
  const root = assetPath(`templates/${name}`)
  const paths = readdirSync(root, { recursive: true })
    .map(String)
    .filter((path) => statSync(join(root, path)).isFile())
  const realName = (path: string) => path.replace(/(^|[\\/])_(?=git|oxlint)/, '$1.').replace(/(^|[\\/])_/, '$1')
  return Object.fromEntries(paths.map((path) => [realName(path), readFileSync(join(root, path), 'utf8')]))
}

/** Writes all the files or, if any exists and `force` is off, none. */
export function writeFiles(root: string, files: Files, force: boolean): void {
  const existing = Object.keys(files).filter((path) => existsSync(join(root, path)))
  if (existing.length > 0 && !force)
    throw new UsageError(
      `Nothing was written, because these exist:\n  ${existing.join('\n  ')}\nMove them away, or overwrite them with --force.`,
    )
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(root, path)), { recursive: true })
    writeFileSync(join(root, path), text)
    console.log(`${existing.includes(path) ? 'Overwrote' : 'Wrote'} ${join(root, path)}`)
  }
}

const MARKER = /^([ \t]*)\/\/ kilonova gen adds routes above this line.*$/m

/** Adds a file's groups to src/routes.ts, or says how to if the marker there has gone. */
export function addToRouter(name: string, file: string): void {
  const [importLine, entry] = [`import { ${name} } from './routes/${file}.ts'`, `...${name},`]
  const text = existsSync('src/routes.ts') ? readFileSync('src/routes.ts', 'utf8') : ''
  if (text.includes(entry)) return
  if (!MARKER.test(text)) return console.log(`Add to your routes:\n  ${importLine}\n  ${entry}`)
  const end = text.includes('\r\n') ? '\r\n' : '\n'
  const afterImports =
    [...text.matchAll(/^(import\b.*|\} )from ['"].*\r?\n/gm)].map((match) => match.index + match[0].length).at(-1) ?? 0
  writeFileSync(
    'src/routes.ts',
    text.slice(0, afterImports) + importLine + end + text.slice(afterImports).replace(MARKER, `$1${entry}${end}$&`),
  )
  console.log('Updated src/routes.ts')
}

/** Lays new files out as the app's own formatter would, if it has one. */
export function format(paths: readonly string[]): void {
  const biome = 'node_modules/@biomejs/biome/bin/biome'
  if (existsSync(biome))
    spawnSync(
      process.execPath,
      [biome, 'check', '--write', '--linter-enabled=false', ...paths.filter((path) => path.endsWith('.ts'))],
      { stdio: 'ignore' },
    )
}
