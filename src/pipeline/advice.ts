// What a developer should do about a failure whose own message does not say. Clients in production never see this.
import { codeOf } from '../base/error.ts'

const MIGRATE = 'Run: kilonova db migrate. If no migration is pending, write one first with: kilonova db generate'

/** By PostgreSQL's SQLSTATE. */
const BY_STATE = new Map([
  ['42P01', `The database lacks a table that the app uses. ${MIGRATE}`],
  ['42703', `The database lacks a column that the app uses. ${MIGRATE}`],
  [
    '3D000',
    'The database named in DATABASE_URL does not exist. Make it with createdb, and then run: kilonova db migrate',
  ],
  ['28P01', 'PostgreSQL refused the password. Mend DATABASE_URL.'],
  ['28000', 'PostgreSQL refused the user. Mend DATABASE_URL, or make that role with createuser.'],
])

const UNREACHABLE_DATABASE =
  'The database cannot be reached. Start its server and check it with: pg_isready -d "$DATABASE_URL". Or unset DATABASE_URL, to use the embedded database.'
const UNREACHABLE_BACKEND =
  'The back end, which holds sessions and rate limits, cannot be reached. Start its server and check it with: pg_isready -d "$DATABASE_URL", or redis-cli -u "$REDIS_URL" ping. Or unset that variable, to do without a server.'

export function adviceFor(failure: unknown): string | undefined {
  // A template or the app's own code may have wrapped it.
  for (let error = failure, depth = 0; error instanceof Error && depth < 5; error = error.cause, depth++) {
    const code = codeOf(error)
    if (code !== 'KN_DATABASE' && code !== 'KN_UNAVAILABLE') continue
    const byState = BY_STATE.get(/\(SQLSTATE (\w{5})\)/.exec(error.message)?.[1] ?? '')
    if (byState || code === 'KN_DATABASE') return byState
    if (error.message.includes('back end did not answer')) return UNREACHABLE_BACKEND
    return error.message.includes('cannot be reached') ? UNREACHABLE_DATABASE : undefined
  }
  return undefined
}
