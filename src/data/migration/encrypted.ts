// What a migration must see to when a column becomes encrypted.
import { KilonovaError } from '../../base/error.ts'
import { DatabaseError } from '../driver/driver.ts'
import { HEADER, SEALED } from '../encryption/cipher.ts'
import type { Repo } from '../repo/repo.ts'
import { readsValueOf } from '../schema/encrypted-type.ts'
import { namesIn, quoteTable } from '../schema/names.ts'
import type { Schema } from '../schema/schema.ts'
import { literal, quote, sql } from '../sql/sql.ts'
import { type Catalog, named, type Rule, type Table } from './catalog.ts'
import { assignedIn } from './triggers.ts'

/** An index or a generated column that was made for the plain values would go on in silence with the ciphertext. */
export function refuseReadersOfEncrypted(
  { columns }: Schema,
  table: string,
  { existing, target, kept }: { existing: Catalog; target: Catalog; kept: readonly string[] },
): void {
  const partsOf = (catalog: Catalog) => [
    ...(catalog.get(table)?.columns.map(({ name, generated }) => ({ name, definition: generated ?? '' })) ?? []),
    ...(catalog.get(table)?.rules ?? []),
  ]
  const staying = [...partsOf(target), ...partsOf(existing).filter(({ name }) => kept.includes(`${table}.${name}`))]
  for (const { column, encrypted } of columns.values()) {
    const reader =
      encrypted &&
      staying.find(
        ({ definition }) =>
          !marksCiphertext({ definition }) && readsValueOf(definition.replace(/ REFERENCES .*/s, ''), column),
      )
    if (reader)
      throw new KilonovaError(
        'KN_MIGRATION',
        `${table}.${column} is encrypted, so ${table}.${reader.name} would see only ciphertext. Remove that: --drop ${table}.${reader.name}`,
      )
  }
}

const NO_CIPHERTEXT = 'values_must_not_be_encrypted'

/** Whether a rule is the check that an encrypted column has. */
export const marksCiphertext = ({ definition }: Pick<Rule, 'definition'>): boolean => definition.includes(SEALED)

function encryptedColumns({ rules }: Table): string[] {
  return rules.filter(marksCiphertext).flatMap(({ definition }) => namesIn(definition.replace(/::\w+/g, '')))
}

/** The statements that stop a change of structure after which ciphertext would be taken for the plain value. */
export function guardsOfEncrypted(from: Catalog, to: Catalog): string[] {
  return [...from].flatMap(([table, before]) => {
    const after = to.get(table)
    if (!after) return []
    const [was, is] = [encryptedColumns(before), encryptedColumns(after)]
    return after.columns
      .filter(({ name }) => was.includes(name) && !is.includes(name))
      .flatMap(({ name }) => [
        `alter table ${quoteTable(table)} add constraint ${NO_CIPHERTEXT} check (${quote(name)} !~ ${literal(HEADER.source)})`,
        `alter table ${quoteTable(table)} drop constraint ${NO_CIPHERTEXT}`,
      ])
  })
}

/** What to do about a migration that one of the checks on encryption has stopped. */
export function encryptionAdvice(error: unknown): string {
  const constraint = (error instanceof DatabaseError && error.sqlState === '23514' && error.constraint) || ''
  if (constraint === NO_CIPHERTEXT) return 'A column has encrypted values. Copy them to a new field, through the repo. '
  return constraint.endsWith('_encrypted')
    ? 'A column has plain values. First declare it .encrypted({ allowPlain: true }), and run db rotate-keys. '
    : ''
}

/** A plain column's default would reach the rows that are there. */
export function unfilledEncrypted({ columns }: Schema, table: string, existing: Catalog): string[] {
  const old = existing.get(table)?.columns
  return [...columns.values()].flatMap((spec) =>
    old && spec.encrypted && spec.default != null && !named(old, spec.column)
      ? `The rows that ${table} has do not get the default of ${table}.${spec.column}, since the database cannot encrypt it. Set it with updateAll.`
      : [],
  )
}

/** A trigger that tidies the value, as by lower(), would ruin the ciphertext. */
export async function refuseTriggersOnEncrypted(
  scratch: Repo,
  { columns, quoted, table, encrypted }: Schema,
): Promise<void> {
  if (encrypted.length === 0) return
  const triggers = await scratch.query<{ name: string; source: string }>(sql`
    select tgname as name, prosrc as source from pg_trigger join pg_proc p on p.oid = tgfoid where tgrelid = to_regclass(${quoted})`)
  for (const { name, source } of triggers) {
    const column = assignedIn(source).find((each) =>
      [...columns.values()].some((spec) => spec.encrypted && spec.column === each),
    )
    if (column !== undefined)
      throw new KilonovaError(
        'KN_MIGRATION',
        `${table}.${column} is encrypted, and the trigger ${name} assigns to it. Do that in the app, and change the trigger in a migration first.`,
      )
  }
}
