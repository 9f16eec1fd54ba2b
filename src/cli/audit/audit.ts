import { basename, dirname, join } from 'node:path'
import { projectSettings } from '../../base/project/manifest.ts'
import { absolutePath } from '../../base/project/path.ts'
import { type Command, printJson, section, UsageError } from '../command.ts'
import { APP_OPTION, appFile, inspectApp, JSON_OPTION } from '../project.ts'
import { auditApp, USES_COOKIES } from './app-rules.ts'
import { auditSource, sourceFiles } from './source-rules.ts'

const CHECKLIST = [
  'Each security function refuses whom it should, and each action checks that the row is the user’s.',
  'No GET changes state, and no path that csrf() excludes relies on a cookie through a helper.',
  'Login rotates the session, and logout destroys it.',
  'URLs from users go through safeFetch or localRedirect, and links are checked for their scheme.',
  'trustProxy lists your proxies and nothing else, and they overwrite the X-Forwarded headers.',
  'Secrets are outside the repository, and the database role has no more rights than it needs.',
  'A firewall or proxy restricts outbound traffic, and backups have been restored at least once.',
  'Dependencies are reviewed: kilonova audit deps.',
]

export const audit: Command = {
  name: 'audit',
  about: 'Check the production app and its source for unsafe settings and code',
  details: `To accept a finding, give a reason in package.json: "kilonova": { "accept": { "<rule> <place>": "<reason>" } }
In source, write a comment on its line or the line above: // kilonova-accept <rule>: <reason>`,
  options: { ...JSON_OPTION, ...APP_OPTION },
  async run(input) {
    const { accept = {} } = projectSettings()
    const unreasoned = Object.keys(accept).find((key) => typeof accept[key] !== 'string' || !accept[key].trim())
    if (unreasoned) throw new UsageError(`"${unreasoned}" is accepted in package.json without a reason. Write one.`)
    const { app } = await inspectApp(input)
    const { views = 'views' } = app.options
    const home = dirname(appFile(input))
    const templates = absolutePath(
      typeof views === 'string' || views instanceof URL ? views : (views.folder ?? 'views'),
    )
    const files = sourceFiles([home, templates, ...(basename(home) === 'src' ? [join(home, '../public')] : [])])

    const all = [
      ...auditApp(
        app,
        files.some(({ text }) => USES_COOKIES.test(text)),
      ),
      ...files.flatMap(auditSource),
    ].map((finding) => ({
      ...finding,
      accepted: finding.accepted ?? accept[`${finding.rule} ${finding.place}`],
    }))
    const [findings, accepted] = [all.filter((finding) => !finding.accepted), all.filter((finding) => finding.accepted)]
    const unused = Object.keys(accept).filter((key) => !all.some(({ rule, place }) => key === `${rule} ${place}`))

    if (input.flag('json')) printJson({ ok: findings.length === 0, findings, accepted, unused, checklist: CHECKLIST })
    else {
      section(
        'Findings',
        findings.flatMap(({ rule, place, problem, remedy }) => [
          `${rule} ${place}`,
          `  ${problem}`,
          `  Remedy: ${remedy}`,
        ]),
      )
      section(
        'Accepted',
        accepted.map(({ rule, place, accepted: reason }) => `${rule} ${place}: ${reason}`),
      )
      section('Accepted, but no longer found', unused)
      section(
        'For a person to check',
        CHECKLIST.map((item) => `[ ] ${item}`),
      )
      console.log(
        findings.length === 0
          ? '\nNo findings.'
          : `\n${findings.length} finding(s). To accept one with a reason, see: kilonova audit --help`,
      )
    }
    return findings.length === 0 ? 0 : 1
  },
}
