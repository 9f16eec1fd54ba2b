import { KilonovaError } from '../../base/error.ts'
import { poolOptionsIn } from '../../data/driver/url.ts'
import { createRepo, DatabaseError, type Repo, type Sql, sql } from '../../data/index.ts'
import { gatewayOf } from '../../data/repo/repo.ts'
import type { Company } from '../../data/sql/sql.ts'
import { Link } from '../link.ts'
import type { BackendSettings } from '../options.ts'

const FORMAT = 1

/** Stored format 1. Counters are unlogged: they are written constantly, and a crash may forget them. */
const CREATE = [
  sql`create table kilonova_backend (format integer not null)`,
  sql`insert into kilonova_backend values (${FORMAT})`,
  sql`create table kilonova_sessions (key text primary key, data jsonb not null, expires_at bigint not null)`,
  sql`create index kilonova_sessions_expires_at_index on kilonova_sessions (expires_at)`,
  sql`create unlogged table kilonova_rate_limits (key text primary key, count integer not null, ends_at timestamptz not null)`,
]

async function prepareTables(repo: Repo): Promise<void> {
  const result = await repo.transaction(async () => {
    await repo.query(sql`select pg_advisory_xact_lock(hashtext('kilonova_backend'))`)
    const [table] = await repo.query(
      sql`select from pg_tables where tablename = 'kilonova_backend' and schemaname = any(current_schemas(false))`,
    )
    if (!table) for (const statement of CREATE) await repo.query(statement)
    return (await repo.query(sql`select format from kilonova_backend`))[0]?.format
  })
  if (!result.ok) throw result.error
  if (result.value !== FORMAT)
    throw new KilonovaError('KN_MIGRATION', "The back end's tables have a format that needs a newer Kilonova.")
}

/** The back end's own pool and tables. It never joins the app's transactions, nor waits for the app's connections. */
export class Tables extends Link<{ repo: Repo; onBroken(): void }> {
  constructor(
    settings: BackendSettings,
    {
      poolSize = poolOptionsIn(settings.url.reveal()).poolSize ?? 5,
      prepare,
    }: { poolSize?: number | undefined; prepare?: boolean | undefined },
  ) {
    super(settings, {
      async open(onBroken, onClose) {
        const repo = createRepo({ url: settings.url, poolSize, prepare, connectionWaitMs: settings.timeoutMs })
        onClose(() => repo.close())
        await prepareTables(repo)
        return { repo, onBroken }
      },
    })
  }

  query<Row>(statement: Sql, company?: Company): Promise<Row[]> {
    return this.use(async ({ repo, onBroken }) => {
      try {
        return (await gatewayOf(repo).run(statement, undefined, company)).rows as Row[]
      } catch (error) {
        // The server has come back without our tables.
        if (error instanceof DatabaseError && error.sqlState === '42P01') onBroken()
        throw error
      }
    })
  }
}
