// Makes a structure anew in another database.
import { KilonovaError, messageOf } from '../../base/error.ts'
import { IS_USERS } from '../migration/catalog.ts'
import { undone } from '../migration/scratch.ts'
import type { Repo } from '../repo/repo.ts'
import { literal, raw, sql } from '../sql/sql.ts'
import type { Item } from './structure.ts'
import { roleIfMissing, type Surroundings } from './surroundings.ts'

export const labelOf = ({ kind, name }: Item): string => `${kind} ${name}`

/** Those that no statement can make, and those that need one of them. `items` are in order. */
export function beyondRebuilding(items: readonly Item[]): Set<Item> {
  const lost = new Set<Item>()
  for (const item of items) if (!item.statements || item.needs.some((needed) => lost.has(needed))) lost.add(item)
  return lost
}

const FOUND_SCHEMAS = "'kilonova.schemas'"

/** A host makes its own schemas in each of its databases, and may not let anyone else touch them. */
function unlessHosted({ namespace = '', statements = [], privileges }: Item): string {
  const body = [...statements, ...privileges].map((text) => `${text};\n`).join('')
  return `do $borrowed$ begin if not ${literal(namespace)} = any(current_setting(${FOUND_SCHEMAS})::text[]) then\n${body}end if; end $borrowed$`
}

interface Setting {
  readonly surroundings?: Surroundings
  /** Those that are made only where their schema is missing. */
  readonly borrowed?: ReadonlySet<Item>
}

/** The statements for these items. An extension that nothing needs and `scratch` lacks is made only where it exists. */
export async function statementsFor(
  all: readonly Item[],
  scratch: Repo,
  { surroundings, borrowed }: Setting = {},
): Promise<string[]> {
  const lost = beyondRebuilding(all)
  const items = all.filter((item) => !lost.has(item))
  const available = await scratch.query<{ name: string }>(
    sql`select quote_ident(name) as name from pg_available_extensions`,
  )
  const isOptional = (item: Item) =>
    item.kind === 'extension' &&
    !available.some(({ name }) => name === item.name) &&
    !items.some(({ kind, needs }) => kind !== 'extension' && needs.includes(item))
  const ifAvailable = ({ name, statements }: Item) =>
    `do $extension$ begin if exists (select from pg_available_extensions where quote_ident(name) = ${literal(name)}) then ${statements?.[0]}; end if; end $extension$`
  const roles = [...new Set([...items.flatMap(({ roles }) => roles), ...(surroundings?.roles ?? [])])]
    .filter((name) => !name.startsWith('pg_'))
    .sort()
  return [
    // A function's body may name a table that comes after it.
    'set local check_function_bodies = off',
    'set local standard_conforming_strings = on',
    ...roles.map(roleIfMissing),
    ...(surroundings?.statements ?? []),
    ...(borrowed?.size
      ? [`select set_config(${FOUND_SCHEMAS}, array(select nspname from pg_namespace)::text, true)`]
      : []),
    ...items.flatMap((item) =>
      isOptional(item)
        ? ifAvailable(item)
        : borrowed?.has(item)
          ? unlessHosted(item)
          : [...(item.statements ?? []), ...item.privileges],
    ),
  ]
}

/** Runs `work` while the scratch database holds only what these statements make. */
export function rebuilt<T>(scratch: Repo, statements: readonly string[], work: () => Promise<T>): Promise<T> {
  return undone(scratch, async () => {
    const namespaces = await scratch.query<{ name: string; isCurrent: boolean }>(sql`
      select quote_ident(nspname) as name, nspname in ('public', current_schema()) as "isCurrent" from pg_namespace n where ${IS_USERS}`)
    for (const { name, isCurrent } of namespaces) {
      await scratch.query(raw(`drop schema if exists ${name} cascade`))
      if (isCurrent) await scratch.query(raw(`create schema ${name}`))
    }
    // A cast between PostgreSQL's own types is in no schema.
    const casts = await scratch.query<{ name: string }>(sql`
      select format('(%s as %s)', castsource::regtype, casttarget::regtype) as name from pg_cast where oid >= 16384`)
    for (const { name } of casts) await scratch.query(raw(`drop cast ${name}`))
    for (const statement of statements) {
      await scratch.query(raw(statement)).catch((cause) => {
        throw new KilonovaError(
          'KN_MIGRATION',
          `The structure cannot be rebuilt on the scratch database. If that is the embedded one, which is a newer PostgreSQL, try --scratch with an empty database on a server like yours. ${messageOf(cause)}`,
          { cause },
        )
      })
    }
    return work()
  })
}
