// How one process tells the others that there is something to do. A notice that is lost costs time, and nothing else.
import { Link } from '../backends/link.ts'
import type { Secret } from '../base/secrets/secret.ts'
import { type Sql, sql } from '../data/sql/sql.ts'
import { TIMEOUT_MS } from './database.ts'

const CHANNEL = 'kilonova_jobs'

/** A queue has jobs that are due, a job will soon be due, or a running one was cancelled. */
export type News = `due ${string}` | 'soon' | 'cancelled'

/** An expression that sends the news when its transaction commits. */
export const announce = (news: News | Sql): Sql => sql`pg_notify(${CHANNEL}, ${news})::text`

export interface Listener {
  /** Listens, unless it does already. Gives whether it has only now begun, and so may have missed news. */
  ensure(): Promise<boolean>
  close(): Promise<void>
}

export async function listener(url: Secret, hear: (news: string) => void): Promise<Listener> {
  const { listeningDialer } = await import('../backends/postgres/transport.ts')
  const settings = { url, timeoutMs: TIMEOUT_MS, subject: 'The database' }
  const link = new Link(settings, listeningDialer(settings))
  return {
    ensure: () =>
      link.use(async ({ connection, receivers }) => {
        if (receivers.has(CHANNEL)) return false
        await connection`listen ${connection.identifier(CHANNEL)}`
        receivers.set(CHANNEL, hear)
        return true
      }),
    close: () => link.close(),
  }
}
