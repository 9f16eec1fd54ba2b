import { existsSync, lstatSync, readdirSync, realpathSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { readJsonFile } from '../../base/project/manifest.ts'

type Ranges = Record<string, string>

export interface Manifest {
  name?: string
  version?: string
  scripts?: Record<string, string>
  dependencies?: Ranges
  devDependencies?: Ranges
  optionalDependencies?: Ranges
  peerDependencies?: Ranges
  workspaces?: unknown
}

export interface InstalledPackage {
  /** The name that it is imported by, whatever its manifest claims. */
  readonly name: string
  readonly version: string
  readonly folder: string
  readonly manifest: Manifest
  /** The package that first asked for it; `undefined` for a direct dependency. */
  readonly via: string | undefined
  /** It came from a registry, under this name, and not from a folder, tarball or git URL. */
  readonly isFromRegistry: boolean
}

/** As Node.js would find it from `folder`. */
function locate(name: string, folder: string): string | undefined {
  const candidate = join(folder, 'node_modules', name)
  if (existsSync(candidate)) return realpathSync(candidate)
  return dirname(folder) === folder ? undefined : locate(name, dirname(folder))
}

function namesInside(folder: string): string[] {
  const list = (path: string) => (existsSync(path) ? readdirSync(path).filter((name) => !name.startsWith('.')) : [])
  const modules = join(folder, 'node_modules')
  return list(modules).flatMap((name) =>
    name.startsWith('@') ? list(join(modules, name)).map((inner) => `${name}/${inner}`) : name,
  )
}

/** Every installed package that the project can reach, breadth first, and those that it needs but lacks. */
export function installedPackages(withDev: boolean): { packages: InstalledPackage[]; missing: string[] } {
  const root = resolve('.')
  const found = new Map<string, InstalledPackage>()
  const missing: string[] = []
  const queue: Pick<InstalledPackage, 'folder' | 'manifest' | 'name'>[] = []

  function add(name: string, range: string, from: string, via: string | undefined): boolean {
    const folder = locate(name, from)
    if (folder === undefined || found.has(folder) || folder === root) return folder !== undefined
    const manifest = readJsonFile<Manifest>(join(folder, 'package.json')) ?? {}
    const isFromRegistry = !/[:/]/.test(range) && /[\\/]node_modules[\\/]/.test(folder)
    const entry = { name, version: String(manifest.version ?? '0.0.0'), folder, manifest, via, isFromRegistry }
    found.set(folder, entry)
    queue.push(entry)
    return true
  }

  function follow({ folder, manifest, name }: (typeof queue)[number]): void {
    const via = folder === root ? undefined : name
    const { dependencies, devDependencies, optionalDependencies, peerDependencies } = manifest
    const needed = { ...(folder === root && withDev && devDependencies), ...dependencies }
    for (const [dependency, range] of Object.entries({ ...peerDependencies, ...needed, ...optionalDependencies })) {
      if (!add(dependency, range, folder, via) && dependency in needed && !optionalDependencies?.[dependency])
        missing.push(dependency)
    }
  }

  const manifest = readJsonFile<Manifest>('package.json') ?? {}
  follow({ name: '', folder: root, manifest })
  // npm links each workspace into node_modules.
  for (const name of manifest.workspaces ? namesInside(root) : [])
    if (lstatSync(join(root, 'node_modules', name)).isSymbolicLink()) add(name, 'workspace:', root, undefined)
  for (const entry of queue) follow(entry)
  // What nobody declared can still be imported. A linked folder's own tools are its business.
  const holders = [
    ...(withDev ? [root] : []),
    ...[...found.keys()].filter((folder) => /[\\/]node_modules[\\/]/.test(folder)),
  ]
  for (const holder of holders) for (const name of namesInside(holder)) add(name, 'unknown:', holder, '(not declared)')
  return {
    packages: [...found.values()].sort((a, b) =>
      `${a.name} ${a.version}`.localeCompare(`${b.name} ${b.version}`, 'en'),
    ),
    missing,
  }
}
