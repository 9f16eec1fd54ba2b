// Encrypts stored values anew with the newest key, a few rows at a time, while the app goes on running.
import { codeOf, KilonovaError, messageOf } from '../../base/error.ts'
import type { Result } from '../../base/result.ts'
import { gatewayOf, type Repo } from '../repo/repo.ts'
import { resolveThunk } from '../schema/link.ts'
import { type ColumnSpec, columnIn, columnOf, quotedColumn, type Schema } from '../schema/schema.ts'
import { Parameter, quote, raw, type Sql, sql } from '../sql/sql.ts'
import { writeArray } from '../sql/wire.ts'
import { HEADER } from './cipher.ts'
import { findLeftovers, forbidden, type Rotation, seeingAll } from './leftovers.ts'
import { decrypted, plainText } from './values.ts'

interface Stale {
  readonly table: number
  readonly place: string
  readonly key: string[]
  readonly value: string
}

const BATCH_ROWS = 200
const SKIPPED = 'A trigger kept the row from changing.'
const ALTERED = 'A trigger alters the value as it is stored, so nothing of these rows was kept. Do its work in the app.'

const hiddenList = (texts: readonly string[]) => new Parameter(writeArray(texts, String), true)

class Rotator {
  readonly #repo: Repo
  readonly #schema: Schema
  readonly #name: string
  readonly #spec: ColumnSpec
  readonly #column: Sql
  readonly #key: readonly Sql[]

  constructor(repo: Repo, schema: Schema, name: string, spec: ColumnSpec) {
    this.#repo = repo
    this.#schema = schema
    this.#name = name
    this.#spec = spec
    this.#column = raw(quote(spec.column))
    this.#key = schema.primaryKey.map((part) => columnIn(schema, part))
  }

  /** Locks the next rows. Where there is no key to go on from, those that failed are passed over by their values. */
  #next(last: Stale | undefined, failed: readonly string[]): Promise<Stale[]> {
    const [schema, column, key] = [this.#schema, this.#column, this.#key]
    const after = last ? sql`(${sql.join(key)}) > (${sql.join(last.key)})` : raw('true')
    const rest = key.length > 0 ? sql`${after} order by ${sql.join(key)}` : sql`${column} <> all(${hiddenList(failed)})`
    return this.#repo.query<Stale>(sql`
      select tableoid as "table", ctid::text as place, array[${sql.join(key.map((part) => sql`${part}::text`))}]::text[] as key, ${column} as value
      from ${raw(schema.quoted)} where not starts_with(${column}, ${gatewayOf(this.#repo).cipher.header}) and ${rest}
      limit ${BATCH_ROWS} for no key update`)
  }

  /** Gives the reason for each row that keeps its value. */
  async #rewrite(rows: readonly Stale[]): Promise<Map<Stale, string>> {
    const { cipher } = gatewayOf(this.#repo)
    const { type } = this.#spec
    const reasons = new Map<Stale, string>()
    const sealed = new Map<Stale, string>()
    for (const row of rows) {
      try {
        // A plain value that its field cannot read can still be mended by SQL, and an encrypted one cannot.
        if (type.allowPlain) decrypted(type, row.value, cipher, this.#name)
        sealed.set(row, cipher.seal(plainText(type, row.value, cipher, this.#name)))
      } catch (error) {
        reasons.set(row, messageOf(error).replace(`${codeOf(error)}: `, ''))
      }
    }
    const stored = await this.#repo.transaction(() => this.#store(sealed))
    if (!stored.ok && stored.error !== ALTERED) throw stored.error
    for (const [row, value] of sealed)
      if (!stored.ok || !stored.value.has(value)) reasons.set(row, stored.ok ? SKIPPED : ALTERED)
    return reasons
  }

  /** Gives the values that the table then holds. It fails if a row was written, and has any other. */
  async #store(sealed: ReadonlyMap<Stale, string>): Promise<Result<Set<string>>> {
    const [repo, column, table, rows] = [this.#repo, this.#column, raw(this.#schema.quoted), [...sealed.keys()]]
    const places = sql`${rows.map(({ place }) => place)}::tid[]`
    const values = sql`${hiddenList([...sealed.values()])}::text[]`
    const written = await repo.query(sql`
      update ${table} as stored set ${column} = given.value
      from unnest(${rows.map(({ table }) => table)}::oid[], ${places}, ${values}) as given (part, place, value)
      where stored.ctid = any(${places}) and stored.ctid = given.place and stored.tableoid = given.part returning 1`)
    await repo.query(sql`set constraints all immediate`)
    const [first, last] = [rows[0]?.key ?? [], rows.at(-1)?.key ?? []]
    const within =
      first.length > 0
        ? sql`(${sql.join(this.#key)}) between (${sql.join(first)}) and (${sql.join(last)})`
        : raw('true')
    const held = await repo.query<{ value: string }>(
      sql`select ${column} as value from ${table} where ${within} and ${column} = any(${values})`,
    )
    const kept = new Set(held.map(({ value }) => value))
    return kept.size === written.length ? { ok: true, value: kept } : { ok: false, error: ALTERED }
  }

  async run(): Promise<Rotation> {
    const failed = new Map<string, { reason: string; count: number; first: string }>()
    const passed: string[] = []
    let [changed, last]: [number, Stale | undefined] = [0, undefined]
    for (;;) {
      const { rows, reasons } = await seeingAll(this.#repo, async () => {
        const rows = await this.#next(last, passed)
        return { rows, reasons: await this.#rewrite(rows) }
      })
      if (rows.length === 0)
        return { field: `${this.#schema.table}.${this.#name}`, changed, failed: [...failed.values()] }
      for (const [{ key, place, value }, reason] of reasons) {
        const { count = 0, first = key.join(', ') || `ctid ${place}` } = failed.get(reason) ?? {}
        failed.set(reason, { reason, count: count + 1, first })
        if (key.length === 0) passed.push(value)
      }
      changed += rows.length - reasons.size
      last = rows.at(-1)
    }
  }
}

/** With those that they lead to, which an app need not export. */
function withRelated(schemas: readonly Schema[]): Schema[] {
  const found = new Set(schemas)
  for (const { associations, columns, table } of found) {
    for (const { target, through } of associations.values())
      for (const thunk of through ? [target, through.schema] : [target]) found.add(resolveThunk(thunk, table))
    for (const { reference } of columns.values()) if (reference) found.add(resolveThunk(reference.target, table))
  }
  return [...found]
}

/** Gives the column's place, as `findLeftovers` takes it. */
async function checkColumn(repo: Repo, schema: Schema, name: string): Promise<string> {
  const [column] =
    await repo.query(sql`select attrelid || '.' || attname as place, atttypid = 'text'::regtype as "isText" from pg_attribute
    where attrelid = to_regclass(${schema.quoted}) and attname = ${columnOf(schema, name).column}`)
  if (column?.isText) return String(column.place)
  throw new KilonovaError(
    'KN_ENCRYPTION',
    `Nothing was changed, because ${schema.table}.${name} has no column of type text. First run: kilonova db generate, and db migrate`,
  )
}

/** An audit trigger would keep each plain value that the rotation replaces. */
async function refuseAudits(repo: Repo, schema: Schema, name: string): Promise<void> {
  const [audit] = await repo.query<{ name: string }>(sql`
    select tgname as name from pg_trigger join pg_proc p on p.oid = tgfoid
    where tgrelid = to_regclass(${schema.quoted}) and tgenabled in ('O', 'A') and tgtype & 16 = 16
      and (prosrc ~* '\\mold\\M' or tgoldtable is not null) and prosrc ~* '\\m(insert\\s+into|pg_notify)\\M'`)
  const plain = sql`select from ${raw(schema.quoted)} where ${raw(quotedColumn(schema, name))} !~ ${HEADER.source} limit 1`
  if (!audit || (await repo.query(plain)).length === 0) return
  throw new KilonovaError(
    'KN_ENCRYPTION',
    `Nothing was changed, because the trigger ${audit.name} on ${schema.table} may copy the plain values of "${name}" as they are replaced. Disable it while this runs.`,
  )
}

/** It can be stopped at any time and run again. */
export async function rotateKeys(repo: Repo, schemas: readonly Schema[]): Promise<Rotation[]> {
  const fields = withRelated(schemas).flatMap((schema) => schema.encrypted.map((name) => ({ schema, name })))
  if (fields.length === 0)
    throw new KilonovaError(
      'KN_BAD_SCHEMA',
      'None of the schemas has an .encrypted() field, so there is nothing to rotate.',
    )
  const places = new Set<string>()
  for (const { schema, name } of fields) {
    const place = await checkColumn(repo, schema, name)
    if (!schema.options.view) places.add(place)
    if (columnOf(schema, name).encrypted?.allowPlain) await refuseAudits(repo, schema, name)
  }
  const rotations: Rotation[] = []
  for (const { schema, name } of fields.filter(({ schema }) => !schema.options.view)) {
    const spec = columnOf(schema, name)
    rotations.push(
      await new Rotator(repo, schema, name, spec).run().catch((error) => forbidden(`${schema.table}.${name}`, error)),
    )
    // The planner keeps samples of the values.
    if (spec.encrypted?.allowPlain) await repo.query(raw(`analyze ${schema.quoted} (${quote(spec.column)})`))
  }
  return [...rotations, ...(await findLeftovers(repo, places))]
}
