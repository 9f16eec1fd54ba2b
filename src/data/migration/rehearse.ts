import { KilonovaError, messageOf } from '../../base/error.ts'
import { DatabaseError } from '../driver/driver.ts'
import type { Repo } from '../repo/repo.ts'
import { quote, raw, sql } from '../sql/sql.ts'
import { type Catalog, named, readCatalog } from './catalog.ts'

// Runs a migration up and down on the scratch database, before its file is written.

export interface Line {
  readonly statement: string
  /** What it does to a table that is in use. */
  readonly warning: string | undefined
}

const HAZARDS: readonly [RegExp, string][] = [
  [
    /^create (unique )?index /,
    'Blocks writes to TABLE while it builds. On a large table, move it to a migration with transaction: false, and add "concurrently".',
  ],
  [
    / add constraint \S+ foreign key /i,
    'Locks TABLE and the table that it refers to against writes, while it checks every row.',
  ],
  [/ add constraint | set not null$/, 'Locks TABLE against reads and writes, while it goes through every row.'],
  [/ add column (?!.* generated ).* not null$/, 'Fails if TABLE has rows, since the column has no default.'],
]

const TRIGGERS: readonly [RegExp, string] = [
  / (rename|drop) column /,
  'TABLE has a trigger. If its function names this column, change that in the same migration.',
]

interface TableFile {
  readonly name: string
  readonly file: number
  readonly hasTriggers: boolean
}

/** The file that holds each table's rows. A rewrite makes a new one. */
async function readFiles(scratch: Repo): Promise<Map<number, TableFile>> {
  const rows = await scratch.query<{ id: number } & TableFile>(sql`
    select oid as id, relname as name, relfilenode as file,
      exists (select from pg_trigger where tgrelid = pg_class.oid and not tgisinternal) as "hasTriggers"
    from pg_class
    where relkind in ('r', 'p') and relnamespace = (select oid from pg_namespace where nspname = current_schema())`)
  return new Map(rows.map(({ id, ...table }) => [id, table]))
}

async function run(scratch: Repo, statements: readonly string[]): Promise<Line[]> {
  const start = await readFiles(scratch)
  const lines: Line[] = []
  let before = start
  for (const statement of statements) {
    await scratch.query(raw(statement))
    const after = await readFiles(scratch)
    const inUse = [...after].filter(([id]) => start.has(id))
    const rewritten = inUse.filter(([id, { file }]) => before.get(id)?.file !== file).map(([, { name }]) => quote(name))
    const [, table] = /^(?:alter table|create .*? on) ("[^"]+")/.exec(statement) ?? []
    const [, changed] = inUse.find(([, { name }]) => quote(name) === table) ?? []
    const hazard =
      changed && [...HAZARDS, ...(changed.hasTriggers ? [TRIGGERS] : [])].find(([pattern]) => pattern.test(statement))
    const warning =
      rewritten.length > 0
        ? `Rewrites ${rewritten.join(', ')}, and locks it against reads and writes until the migration ends.`
        : hazard
          ? hazard[1].replace('TABLE', () => table ?? '')
          : undefined
    lines.push({ statement, warning })
    before = after
  }
  return lines
}

function failed(direction: string, cause: unknown, remedy = ''): KilonovaError {
  return new KilonovaError(
    'KN_MIGRATION',
    `Nothing was written, because the migration fails on its way ${direction} on the scratch database. ${remedy}${messageOf(cause)}`,
    { cause },
  )
}

const isRowsFault = (error: unknown) => error instanceof DatabaseError && /^2[23]/.test(error.sqlState)

function remedyFor(error: unknown): string {
  if (isRowsFault(error))
    return 'Rows that earlier migrations made do not fit: give the column a default, or mend them in a migration first. '
  const isDependedOn = error instanceof DatabaseError && ['0A000', '2BP01'].includes(error.sqlState)
  return isDependedOn
    ? 'Drop the view, policy, trigger or generated column that uses it in a migration first, and make it again in one after. '
    : ''
}

function has(catalog: Catalog, path: string): boolean {
  const [table = '', name] = path.split('.')
  const found = catalog.get(table)
  return name === undefined
    ? found !== undefined
    : (named(found?.columns, name) ?? named(found?.rules, name)) !== undefined
}

/** Call it in a transaction that will be rolled back. `kept` must still be there after `up`. */
export async function rehearse(
  scratch: Repo,
  { up, down }: Record<'up' | 'down', readonly string[]>,
  kept: { names: readonly string[]; existing: Catalog },
): Promise<Record<'up' | 'down', Line[]>> {
  const forward = await run(scratch, up).catch((error) => {
    throw failed('up', error, remedyFor(error))
  })
  const built = await readCatalog(scratch)
  const lost = kept.names.find((path) => has(kept.existing, path) && !has(built, path))
  if (lost)
    throw new KilonovaError(
      'KN_MIGRATION',
      `Nothing was written, because ${lost} is to be kept, and goes with a column that is dropped.`,
    )

  // Down restores structure and not data, so rows may stand in its way.
  const back = await scratch
    .transaction(() => run(scratch, down))
    .catch(async (error) => {
      if (!isRowsFault(error)) throw error
      await scratch.query(raw(`truncate ${[...built.keys()].map(quote).join(', ')} cascade`))
      return { ok: true, value: await run(scratch, down) } as const
    })
    .catch((error) => Promise.reject(failed('down', error)))
  if (!back.ok) throw failed('down', back.error)
  return { up: forward, down: back.value }
}
