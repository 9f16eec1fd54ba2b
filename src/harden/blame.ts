import { readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { callingFiles } from '../contracts/destinations.ts'

function nameInManifest(folder: string): string | undefined {
  try {
    const { name } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'))
    if (typeof name === 'string') return name
  } catch {
    // There is none here, or the permission model hides it.
  }
  return dirname(folder) === folder ? undefined : nameInManifest(dirname(folder))
}

/** By its folder where possible, since a package's manifest can claim any name. */
function packageOf(file: string): string {
  return (
    /.*[\\/]node_modules[\\/]((?:@[^\\/]+[\\/])?[^\\/]+)/.exec(file)?.[1]?.replace('\\', '/') ??
    nameInManifest(dirname(file)) ??
    file
  )
}

/** The packages on the call stack, innermost first. */
export function callingPackages(): string[] {
  return [...new Set([...new Set(callingFiles())].map(packageOf))]
}
