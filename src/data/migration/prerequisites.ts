// What must exist before the schemas' tables can: namespaces, extensions and enum types.
import { KilonovaError } from '../../base/error.ts'
import type { Repo } from '../repo/repo.ts'
import { quoteTable, splitTable } from '../schema/names.ts'
import type { Schema } from '../schema/schema.ts'
import { literal, quote, sql } from '../sql/sql.ts'

export interface Prerequisites {
  readonly up: string[]
  /** Namespaces and extensions stay, since the database may have had them before. PostgreSQL cannot remove a member. */
  readonly down: string[]
  readonly left: string[]
}

const typesOf = (schemas: readonly Schema[]) =>
  schemas.flatMap(({ columns }) => [...columns.values()].map(({ type }) => type.item ?? type))

function enumsOf(schemas: readonly Schema[]): Map<string, readonly string[]> {
  const enums = new Map<string, readonly string[]>()
  for (const { enumType, values = [] } of typesOf(schemas)) {
    if (enumType === undefined) continue
    if (JSON.stringify(enums.get(enumType) ?? values) !== JSON.stringify(values))
      throw new KilonovaError(
        'KN_BAD_SCHEMA',
        `Two fields of the enum type ${enumType} differ. Let them share one list.`,
      )
    enums.set(enumType, values)
  }
  return enums
}

/** Each goes where the list has it, since an enum sorts by its members' order. */
function newMembers(type: string, values: readonly string[], labels: readonly string[]): string[] {
  return values.flatMap((value, index) => {
    if (labels.includes(value)) return []
    const [previous, first] = [values[index - 1], labels[0]]
    const place = previous !== undefined ? ` after ${literal(previous)}` : first ? ` before ${literal(first)}` : ''
    return `alter type ${quoteTable(type)} add value if not exists ${literal(value)}${place}`
  })
}

export async function prerequisitesOf(scratch: Repo, schemas: readonly Schema[]): Promise<Prerequisites> {
  const enums = enumsOf(schemas)
  const [has] = await scratch.query<Record<'namespaces' | 'extensions', string[]>>(sql`
    select array(select nspname from pg_namespace) as namespaces, array(select extname from pg_extension) as extensions`)
  const missing = (names: (string | undefined)[], present: string[] = []) =>
    [...new Set(names)].flatMap((name) => (name === undefined || present.includes(name) ? [] : quote(name)))
  const namespaces = [...schemas.map(({ table }) => table), ...enums.keys()].map((name) => splitTable(name).namespace)
  const extensions = [
    ...schemas.flatMap(({ options }) => options.extensions ?? []),
    ...typesOf(schemas).map(({ extension }) => extension),
  ]
  const up = [
    ...missing(namespaces, has?.namespaces).map((name) => `create schema if not exists ${name}`),
    ...missing(extensions, has?.extensions).map((name) => `create extension if not exists ${name}`),
  ]
  const [down, left]: [string[], string[]] = [[], []]
  for (const [type, values] of enums) {
    const [found] = await scratch.query<{ labels: string[] }>(sql`
      select array(select enumlabel from pg_enum where enumtypid = t.oid order by enumsortorder) as labels
      from pg_type t where oid = to_regtype(${quoteTable(type)}) and typtype = 'e'`)
    if (!found) {
      up.push(`create type ${quoteTable(type)} as enum (${values.map(literal).join(', ')})`)
      down.push(`drop type ${quoteTable(type)}`)
      continue
    }
    up.push(...newMembers(type, values, found.labels))
    for (const label of found.labels) if (!values.includes(label)) left.push(`the member ${literal(label)} of ${type}`)
  }
  return { up, down, left }
}
