import { writeFileSync } from 'node:fs'
import { relative } from 'node:path'
import { readJsonFile } from '../../base/project/manifest.ts'
import { UsageError } from '../command.ts'
import type { Inspection } from './capabilities.ts'
import type { InstalledPackage } from './packages.ts'

export const BASELINE_FILE = 'kilonova-deps.json'
const FORMAT = 1

export interface Reviewed {
  name: string
  version: string
  hash: string
  capabilities: string[]
}

export type Inspected = InstalledPackage & Inspection

export interface Change {
  package: string
  change: 'new package' | 'gained a capability' | 'changed files' | 'new install script' | 'new version'
  detail: string
  /** How to read the difference. */
  read: string
}

export function readBaseline(): Reviewed[] | undefined {
  const stored = readJsonFile<{ format: number; packages: Reviewed[] }>(BASELINE_FILE)
  if (stored === undefined || (stored.format === FORMAT && Array.isArray(stored.packages))) return stored?.packages
  throw new UsageError(`${BASELINE_FILE} has a format that this Kilonova does not know.`)
}

/** One package to a line, so that a review sees just what moved. */
export function writeBaseline(packages: readonly Inspected[]): void {
  const lines = packages.map(
    ({ name, version, hash, capabilities }) =>
      `    ${JSON.stringify({ name, version, hash, capabilities: Object.keys(capabilities).sort() })}`,
  )
  writeFileSync(
    BASELINE_FILE,
    `{\n  "format": ${FORMAT},\n  "packages": [\n${[...new Set(lines)].join(',\n')}\n  ]\n}\n`,
  )
}

/** Package names and versions go into commands that a person will paste. */
const word = (text: string) => (/^[\w@/.=+-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`)

export function changeOf(entry: Inspected, baseline: readonly Reviewed[]): Change | undefined {
  const { name, version, hash, capabilities } = entry
  const id = `${name}@${version}`
  const folder = word(relative('', entry.folder))
  const known = baseline.filter((reviewed) => reviewed.name === name)
  if (known.some((reviewed) => reviewed.version === version && reviewed.hash === hash)) return undefined
  const before = known.find((reviewed) => reviewed.version === version) ?? known.at(-1)
  if (!before)
    return {
      package: id,
      change: 'new package',
      detail: `${entry.via ? `via ${entry.via}` : 'direct'}; uses ${Object.keys(capabilities).join(', ') || 'nothing of note'}`,
      read: `less ${folder}/package.json`,
    }

  // Against the installed files, since those are what runs.
  const read = entry.isFromRegistry
    ? `d=$(mktemp -d) && tar -xzf "$d/$(npm pack --silent --pack-destination "$d" ${word(`${name}@${before.version}`)})" -C "$d" && diff -ru -x node_modules "$d/package" ${folder}`
    : `diff -ru -x node_modules <the copy that you reviewed> ${folder}`
  const gained = Object.entries(capabilities).filter(([capability]) => !before.capabilities.includes(capability))
  if (gained.length > 0)
    return {
      package: id,
      change: 'gained a capability',
      detail: gained.map(([capability, place]) => `${capability} (${place})`).join(', '),
      read,
    }
  if (before.version === version)
    return {
      package: id,
      change: 'changed files',
      detail: 'its files differ from those reviewed under this same version',
      read,
    }
  // Even the same command may now run other code, and it does so before any defence is in place.
  const { 'install script': script } = capabilities
  if (script) return { package: id, change: 'new install script', detail: script, read }
  return { package: id, change: 'new version', detail: `was ${before.version}; no new capability`, read }
}
