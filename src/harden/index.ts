import { hardenFromProject } from './from-project.ts'

export { type OutboundAttempt, type OutboundOptions, restrictOutbound } from './outbound.ts'
export { hashPassword, needsRehash, verifyPassword } from './password.ts'
export { type RunOptions, run } from './run.ts'
export { type SafeFetchOptions, safeFetch } from './safe-fetch.ts'
export { secureCompare } from './secure-compare.ts'

// Whoever preloads this module means the preload, and must not be left unguarded in silence.
if (/--import[= ]kilonova\/harden(\s|$)/.test(`${process.execArgv.join(' ')} ${process.env.NODE_OPTIONS}`))
  hardenFromProject()
