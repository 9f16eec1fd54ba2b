import { existsSync } from 'node:fs'
import { projectSettings } from '../base/project/manifest.ts'
import { withhold } from '../contracts/withheld.ts'
import { type OutboundOptions, restrictOutbound } from './outbound.ts'

const listIn = (name: string) =>
  process.env[name]
    ?.split(',')
    .map((item) => item.trim())
    .filter(Boolean) ?? []

/** Hardens this process as package.json and the environment say. */
export function hardenFromProject(): void {
  if (!existsSync('package.json'))
    process.emitWarning('There is no package.json in the working folder, so its secrets and allowlist do not apply.')
  const { secrets = [], outbound = {} } = projectSettings()
  withhold([...secrets, ...listIn('KILONOVA_SECRETS')])
  restrictOutbound({
    ...outbound,
    allow: [outbound.allow ?? [], listIn('KILONOVA_OUTBOUND')].flat(),
    mode: (process.env.KILONOVA_OUTBOUND_MODE as OutboundOptions['mode']) || outbound.mode,
  })
}
