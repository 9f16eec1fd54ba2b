import { KilonovaError, messageOf } from '../../base/error.ts'
import { DatabaseError } from '../driver/driver.ts'
import type { Repo } from '../repo/repo.ts'
import { joinTable, quoteTable } from '../schema/names.ts'
import { raw, sql } from '../sql/sql.ts'
import { IS_USERS, readCatalog } from './catalog.ts'
import { type Comparison, has } from './compare.ts'
import { partitionStatements } from './partitions.ts'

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
  /** As a statement has it. */
  readonly name: string
  readonly file: number
  readonly hasTriggers: boolean
}

/** The file that holds each table's rows. A rewrite makes a new one. */
async function readFiles(scratch: Repo): Promise<Map<number, TableFile>> {
  const rows = await scratch.query<{ id: number; namespace: string | null } & TableFile>(sql`
    select t.oid as id, nullif(nspname, current_schema()) as namespace, relname as name, relfilenode as file,
      exists (select from pg_trigger where tgrelid = t.oid and not tgisinternal) as "hasTriggers"
    from pg_class t join pg_namespace n on n.oid = relnamespace where relkind in ('r', 'p') and ${IS_USERS}`)
  const quoted = (namespace: string | null, name: string) =>
    quoteTable(joinTable({ namespace: namespace ?? undefined, name }))
  return new Map(rows.map(({ id, namespace, ...table }) => [id, { ...table, name: quoted(namespace, table.name) }]))
}

async function run(scratch: Repo, statements: readonly string[]): Promise<Line[]> {
  const start = await readFiles(scratch)
  const lines: Line[] = []
  let before = start
  for (const statement of statements) {
    await scratch.query(raw(statement))
    const after = await readFiles(scratch)
    const inUse = [...after].filter(([id]) => start.has(id))
    const rewritten = inUse.filter(([id, { file }]) => before.get(id)?.file !== file).map(([, { name }]) => name)
    const [, table] = /^(?:alter table|create .*? on) ((?:"[^"]+"\.?)+)/.exec(statement) ?? []
    const [, changed] = inUse.find(([, { name }]) => name === table) ?? []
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

/** Call it in a transaction that will be rolled back. `kept` must still be there after `up`. */
export async function rehearse(
  scratch: Repo,
  { up, down, kept, existing, namespaces }: Comparison,
): Promise<Record<'up' | 'down', Line[]> & { notes: string[] }> {
  const inPartitions = await partitionStatements(scratch)
  const forward = await run(scratch, up).catch((error) => {
    throw failed('up', error, remedyFor(error))
  })
  const built = await readCatalog(scratch, namespaces)
  const lost = kept.find((path) => has(existing, path) && !has(built, path))
  if (lost)
    throw new KilonovaError(
      'KN_MIGRATION',
      `Nothing was written, because ${lost} is to be kept, and goes with a column that is dropped. To let it go, drop it too.`,
    )

  // Down restores structure and not data, so rows may stand in its way.
  const back = await scratch
    .transaction(() => run(scratch, down))
    .catch(async (error) => {
      if (!isRowsFault(error)) throw error
      await scratch.query(raw(`truncate ${[...built.keys()].map((table) => quoteTable(table)).join(', ')} cascade`))
      return { ok: true, value: await run(scratch, down) } as const
    })
    .catch((error) => Promise.reject(failed('down', error)))
  if (!back.ok) throw failed('down', back.error)
  const restored = await partitionStatements(scratch)
  const notes = inPartitions.flatMap((text) =>
    restored.includes(text)
      ? []
      : `This undoes what a partition has of its own, and down does not bring it back: ${text}`,
  )
  return { up: forward, down: back.value, notes }
}
