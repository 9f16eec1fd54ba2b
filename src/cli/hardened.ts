import { existsSync, mkdirSync, mkdtempSync, realpathSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join, resolve, sep } from 'node:path'
import { PACKAGE_ROOT } from '../base/project/assets.ts'
import { projectSettings } from '../base/project/manifest.ts'
import { UsageError } from './command.ts'

/** Without nesting or repeats, on which the permission model of Node.js 20 miscounts or crashes. */
function outermost(paths: readonly string[]): string[] {
  const all = [
    ...new Set(paths.flatMap((path) => [resolve(path), existsSync(path) ? realpathSync(path) : resolve(path)])),
  ]
  return all.filter((path) => !all.some((other) => path.startsWith(other + sep)))
}

/** Where Node.js looks for packages, from here upwards. */
function packageFolders(folder: string): string[] {
  const here = ['node_modules', 'package.json'].map((name) => join(folder, name)).filter((path) => existsSync(path))
  return dirname(folder) === folder ? here : [...here, ...packageFolders(dirname(folder))]
}

export interface Grants {
  read: readonly string[]
  write: readonly string[]
  programs: boolean
  workers: boolean
  addons: boolean
}

/** The flags differ between versions, so they are chosen by what this Node.js `knows`. */
export function permissionFlags(
  { read, write, programs, workers, addons }: Grants,
  knows = (flag: string) => process.allowedNodeEnvironmentFlags.has(flag),
): string[] {
  return [
    knows('--permission') ? '--permission' : '--experimental-permission',
    ...outermost([...read, ...write]).map((path) => `--allow-fs-read=${path}`),
    ...outermost(write).map((path) => `--allow-fs-write=${path}`),
    // It is all or nothing there, so the network is left to the outbound allowlist.
    ...(knows('--allow-net') ? ['--allow-net'] : []),
    ...(programs ? ['--allow-child-process'] : []),
    ...(workers ? ['--allow-worker'] : []),
    ...(addons ? ['--allow-addons'] : []),
  ]
}

/** The flags and variables for the processes that run the app. `files` are others that they must read. */
export function hardenedLaunch(files: readonly string[]): { execArgv: string[]; env: Record<string, string> } {
  const { outbound = {}, hardened = {} } = projectSettings()
  // Uploads need somewhere to go, and the shared temporary folder holds other programs' files.
  const scratch = mkdtempSync(join(tmpdir(), 'kilonova-'))
  process.once('exit', () => rmSync(scratch, { recursive: true, force: true }))
  const folders = [...(process.env.DATA_DIR ? [process.env.DATA_DIR] : []), ...(hardened.write ?? [])]
  const code = ['dist', 'node_modules'].map((name) => resolve(name) + sep)
  const overCode = folders.find((folder) => code.some((path) => path.startsWith(join(resolve(folder), sep))))
  if (overCode)
    throw new UsageError(
      `Writing to ${overCode} would let the app change its own code. Name a folder that holds only data.`,
    )
  // Node.js grants what is below a path only if that is a folder when it starts.
  for (const folder of folders) if (!existsSync(folder)) mkdirSync(folder, { recursive: true, mode: 0o700 })
  const secretFiles = Object.entries(process.env).flatMap(([name, path]) =>
    name.endsWith('_FILE') && path ? [path] : [],
  )
  const flags = permissionFlags({
    read: [
      process.cwd(),
      PACKAGE_ROOT,
      ...packageFolders(process.cwd()),
      ...packageFolders(PACKAGE_ROOT),
      ...files,
      ...secretFiles,
      ...(hardened.read ?? []),
    ],
    write: [scratch, ...folders],
    programs: Boolean(outbound.programs?.length),
    workers: outbound.workers === true,
    addons: hardened.addons === true,
  })
  const preload = new URL('../harden/preload.js', import.meta.url).href
  return {
    execArgv: [
      ...process.execArgv,
      ...flags,
      '--disable-warning=ExperimentalWarning',
      '--disallow-code-generation-from-strings',
      '--import',
      preload,
    ],
    env: { TMPDIR: scratch, TEMP: scratch },
  }
}
