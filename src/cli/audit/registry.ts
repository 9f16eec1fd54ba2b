import { npm } from '../npm.ts'
import type { Reviewed } from './baseline.ts'
import type { InstalledPackage } from './packages.ts'

export interface RegistryReport {
  notes: { package: string; note: string }[]
  unchecked: string[]
}

interface Release {
  version?: string
  deprecated?: string
  _npmUser?: string | { name: string }
  time?: Record<string, string>
  'dist-tags'?: { latest?: string }
}

const WEEK_MS = 7 * 86_400_000
const ALL_CHECKS = 'deprecated, outdated and very new versions, publishers and advisories'

async function ask<T>(args: readonly string[]): Promise<T | undefined> {
  try {
    const answer = JSON.parse(
      (await npm(['--json', '--fetch-retries=0', '--fetch-timeout=15000', '--prefer-online', ...args])).stdout,
    )
    return answer.error ? undefined : answer
  } catch {
    return undefined
  }
}

async function release(name: string, version: string): Promise<Release | undefined> {
  const answer = await ask<Release | Release[]>([
    'view',
    '--',
    `${name}@${version}`,
    'name',
    'version',
    'deprecated',
    '_npmUser',
    'time',
    'dist-tags',
  ])
  return [answer].flat()[0]
}

const publisherOf = (found: Release | undefined) =>
  typeof found?._npmUser === 'string' ? found._npmUser.split(' <')[0] : found?._npmUser?.name

async function notesOn(
  { name, version }: InstalledPackage,
  baseline: readonly Reviewed[],
  unchecked: string[],
): Promise<string[]> {
  const current = await release(name, version)
  if (!current) {
    unchecked.push(`${name}@${version}: the registry did not describe it`)
    return []
  }
  const { deprecated, time = {}, 'dist-tags': { latest = version } = {} } = current
  const published = time[version]
  const earlier = Object.keys(time)
    .filter((other) => /^[\d.]+$/.test(other) && published && (time[other] ?? '') < published)
    .sort((a, b) => (time[a] ?? '').localeCompare(time[b] ?? ''))
  const previous =
    baseline.find((reviewed) => reviewed.name === name && reviewed.version !== version)?.version ?? earlier.at(-1)
  const [now, before] = [publisherOf(current), previous && publisherOf(await release(name, previous))]
  if (!published || (previous && !(now && before)))
    unchecked.push(`${name}@${version}: the registry gave no ${published ? 'publisher' : 'date'}`)
  return [
    deprecated && `deprecated: ${deprecated}`,
    latest !== version && `outdated: the latest is ${latest}`,
    published && Date.now() - Date.parse(published) < WEEK_MS && `very new: published ${published.slice(0, 10)}`,
    now && before && now !== before && `changed publisher: ${now}, where ${previous} was by ${before}`,
  ].filter((note) => typeof note === 'string' && note !== '') as string[]
}

async function advisories(report: RegistryReport, packages: readonly InstalledPackage[]): Promise<void> {
  type Advisory = string | { severity: string; title: string; url: string }
  const { vulnerabilities } = (await ask<{ vulnerabilities?: Record<string, { via: Advisory[] }> }>(['audit'])) ?? {}
  if (!vulnerabilities)
    report.unchecked.push(
      'advisories: npm audit gave no answer. It needs a package-lock.json, and a registry that offers it',
    )
  for (const [name, { via }] of Object.entries(vulnerabilities ?? {})) {
    if (!packages.some((installed) => installed.name === name)) continue
    for (const item of via)
      if (typeof item !== 'string')
        report.notes.push({ package: name, note: `advisory (${item.severity}): ${item.title} ${item.url}` })
  }
}

/** What only a registry knows. Nothing is asked about a package from elsewhere: the registry's of that name is a stranger's. */
export async function checkRegistry(
  all: readonly InstalledPackage[],
  baseline: readonly Reviewed[],
  offline: boolean,
): Promise<RegistryReport> {
  if (offline || !(await npm(['ping', '--fetch-retries=0', '--fetch-timeout=5000']).catch(() => undefined))?.ok) {
    return { notes: [], unchecked: [`${ALL_CHECKS}: ${offline ? '--offline was given' : 'no registry is in reach'}`] }
  }
  const report: RegistryReport = {
    notes: [],
    unchecked: all.filter((entry) => !entry.isFromRegistry).map(({ name }) => `${name}: it is not from a registry`),
  }
  const queue = all.filter((entry) => entry.isFromRegistry).values()
  async function work(): Promise<void> {
    for (const entry of queue) {
      for (const note of await notesOn(entry, baseline, report.unchecked))
        report.notes.push({ package: `${entry.name}@${entry.version}`, note })
    }
  }
  await Promise.all([work(), work(), work(), advisories(report, all)])
  report.notes.sort((a, b) => a.package.localeCompare(b.package))
  return report
}
