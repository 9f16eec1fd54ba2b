import { existsSync } from 'node:fs'
import { type Command, printJson, section, table, UsageError } from '../command.ts'
import { JSON_OPTION } from '../project.ts'
import { BASELINE_FILE, changeOf, readBaseline, writeBaseline } from './baseline.ts'
import { inspectPackage } from './capabilities.ts'
import { installedPackages } from './packages.ts'
import { checkRegistry } from './registry.ts'

const CAVEAT =
  'This is a scan of the text. Obfuscated code can evade it, so it shows what to read, and does not prove a package harmless.'

export const auditDeps: Command = {
  name: 'audit deps',
  about: 'Show what each installed package can do, and what has changed since the last review',
  details: `Once ${BASELINE_FILE} exists, a new package, a gained capability, or changed files under the same version make it fail.`,
  options: {
    accept: { about: `Record what is installed as reviewed, in ${BASELINE_FILE}` },
    'omit-dev': { about: 'Leave out development dependencies' },
    offline: { about: 'Ask no registry' },
    ...JSON_OPTION,
  },
  async run(input) {
    if (!existsSync('package.json')) throw new UsageError('There is no package.json here.')
    const { packages, missing } = installedPackages(!input.flag('omit-dev'))
    if (missing.length > 0)
      throw new UsageError(`These are not installed, so they cannot be read: ${missing.join(', ')}. Run npm install.`)
    const inspected = packages.map((entry) => ({ ...entry, ...inspectPackage(entry) }))
    const baseline = readBaseline()
    const changes = baseline ? inspected.flatMap((entry) => changeOf(entry, baseline) ?? []) : []
    const { notes, unchecked } = await checkRegistry(packages, baseline ?? [], input.flag('offline'))
    const isAccepting = input.flag('accept')
    if (isAccepting) writeBaseline(inspected)
    const ok = isAccepting || changes.every(({ change }) => change === 'new version')

    if (input.flag('json')) {
      const listed = inspected.map(({ name, version, via, hash, capabilities }) => ({
        name,
        version,
        via,
        hash,
        capabilities,
      }))
      printJson({
        ok,
        hasBaseline: baseline !== undefined,
        packages: listed,
        changes,
        notes,
        unchecked,
        caveat: CAVEAT,
      })
    } else {
      const rows = inspected.map(({ name, version, via, capabilities }) => [
        `${name}@${version}`,
        via ?? '(direct)',
        Object.keys(capabilities).sort().join(', '),
      ])
      console.log(table([['PACKAGE', 'VIA', 'USES'], ...rows]))
      section(
        'Install scripts',
        inspected.flatMap(({ name, capabilities: { 'install script': script } }) =>
          script ? `${name}: ${script}` : [],
        ),
      )
      section(
        'From the registry',
        notes.map(({ package: name, note }) => `${name}: ${note}`),
      )
      section('Not checked', unchecked)
      section(
        'Since the last review',
        changes.flatMap(({ package: name, change, detail, read }) => [
          `${name}: ${change}: ${detail}`,
          `  Read it: ${read}`,
        ]),
      )
      const verdict =
        baseline && changes.length === 0
          ? 'Nothing has changed since the last review.'
          : 'When you have reviewed this, run: kilonova audit deps --accept'
      console.log(
        `\n${CAVEAT}\n${isAccepting ? `Recorded ${inspected.length} packages in ${BASELINE_FILE}. Commit it.` : verdict}`,
      )
    }
    return ok ? 0 : 1
  },
}
