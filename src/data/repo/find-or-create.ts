// Finds rows by a unique key, and inserts those that are missing, whoever else is doing the same.
import { KilonovaError } from '../../base/error.ts'
import type { Result } from '../../base/result.ts'
import { BASE, type ChangeState, currentValue, withError } from '../changeset/state.ts'
import type { DataRow } from '../driver/driver.ts'
import type { Cipher } from '../encryption/cipher.ts'
import { loadRow } from '../query/as-loaded.ts'
import { wholeRow } from '../query/expression.ts'
import { GIVEN_PLACE, givenColumn, givenRows, matchesGiven } from '../query/given.ts'
import { tableOf } from '../query/plan.ts'
import { badQuery } from '../query/term.ts'
import { uniqueColumnsOf } from '../schema/constraints.ts'
import { BLANK, Invalid } from '../schema/field-type.ts'
import { columnIn, columnOf, type Schema } from '../schema/schema.ts'
import { sql } from '../sql/sql.ts'
import { toColumnText } from './column-text.ts'
import type { OnConflict } from './conflict.ts'
import type { CallOptions, Gateway } from './gateway.ts'
import { atomically } from './transaction.ts'
import { refuseInnerRows } from './unsaved.ts'
import { insertRow } from './write-row.ts'

export interface FindOptions<Name extends string = string> extends CallOptions {
  /** The fields to look by. They must be the primary key, or be declared unique. */
  by: Name | readonly Name[]
}

export interface Found {
  readonly value: DataRow
  readonly created: boolean
}

interface Wanted {
  readonly state: ChangeState
  /** Its place in the caller's list. */
  readonly place: number
  readonly key: readonly string[]
}

function keyNames(schema: Schema, by: FindOptions['by']): string[] {
  const names = [by ?? []].flat()
  const isList = names.some((name) => columnOf(schema, name).type.item)
  const isKey = (key: readonly string[]) => key.length === names.length && key.every((name) => names.includes(name))
  if (!isList && uniqueColumnsOf(schema).some(isKey)) return names
  throw new KilonovaError(
    'KN_BAD_OPTION',
    `"by" must name the single-valued fields of a unique key of ${schema.label}, or two callers could each create the row. Declare it with .unique(), or as a unique index on all rows.`,
  )
}

function wantedBy(
  state: ChangeState,
  place: number,
  names: readonly string[],
  cipher: Cipher,
): Result<Wanted, ChangeState> {
  const key: string[] = []
  for (const name of names) {
    // No row is found by NULL, and any number could be created.
    const text = toColumnText(columnOf(state.schema, name), currentValue(state, name) ?? null, cipher) ?? BLANK
    if (text instanceof Invalid) return { ok: false, error: withError(state, name, text) }
    key.push(text)
  }
  return { ok: true, value: { state, place, key } }
}

const UNSEEN = new Invalid(
  'not_saved',
  'was neither saved nor found, because a trigger or a policy in the database hides it',
)

class Finder {
  readonly #gateway: Gateway
  readonly #schema: Schema
  readonly #names: readonly string[]
  readonly #options: CallOptions

  constructor(gateway: Gateway, schema: Schema, names: readonly string[], { signal, timeoutMs }: CallOptions) {
    this.#gateway = gateway
    this.#schema = schema
    this.#names = names
    this.#options = { signal, timeoutMs }
  }

  /** The first of each set of equal keys, with its row if it has one. The database says what is equal, and the order. */
  async lookUp(wanted: readonly Wanted[]): Promise<[Wanted, DataRow | undefined][]> {
    const [schema, names] = [this.#schema, this.#names]
    const selection = wholeRow(schema)
    const key = sql.join(names.map((_, index) => givenColumn(index)))
    const given = givenRows(
      schema,
      names,
      wanted.map((each) => each.key),
    )
    const { rows } = await this.#gateway.run(
      sql`select distinct on (${key}) ${GIVEN_PLACE}, ${columnIn(schema, names[0] as string)} is not null as "kilonova found", ${selection.list}
        from ${given} left join ${tableOf(schema)} on ${matchesGiven(schema, names)} order by ${key}, ${GIVEN_PLACE}`,
      this.#options,
    )
    return rows.map(({ 'kilonova place': place, 'kilonova found': isFound, ...row }) => {
      if (isFound) loadRow(row, selection, this.#gateway.cipher)
      return [wanted[Number(place) - 1] as Wanted, isFound ? row : undefined]
    })
  }

  async #insertOrFind(wanted: Wanted, onConflict: OnConflict): Promise<Result<Found | undefined, ChangeState>> {
    const written = await insertRow(this.#gateway, wanted.state, { ...this.#options, onConflict })
    if (!written.ok) return written
    const value = written.value ?? (await this.lookUp([wanted]))[0]?.[1]
    return { ok: true, value: value && { value, created: written.value !== null } }
  }

  /**
   * The first try names no target: a twin that is being inserted at the same moment may be met in any unique index. If no
   * twin is then found, it was deleted or another row is in the way, and a try with the target tells which. The last try
   * locks the twin that it meets, so that it is still there to be read.
   */
  async create(wanted: Wanted): Promise<Result<Found, ChangeState>> {
    const target = this.#names
    const locking = { target, action: { replace: target }, where: sql`false` }
    const tries = [
      () => this.#insertOrFind(wanted, { action: 'nothing' }),
      () => this.#insertOrFind(wanted, { target, action: 'nothing' }),
      () => atomically(this.#gateway, () => this.#insertOrFind(wanted, locking)),
    ]
    for (const attempt of tries) {
      const result = await attempt()
      if (!result.ok) return result
      if (result.value) return { ok: true, value: result.value }
    }
    return { ok: false, error: withError(wanted.state, BASE, UNSEEN) }
  }

  async findAll(wanted: readonly Wanted[]): Promise<Result<Found[], ChangeState>> {
    const looked = await this.lookUp(wanted)
    // Every caller inserts in the order of the keys, so no two can each hold a row that the other waits for.
    const complete = async (): Promise<Result<Found[], ChangeState>> => {
      const found: Found[] = []
      for (const [each, value] of looked) {
        const result = value ? { ok: true as const, value: { value, created: false } } : await this.create(each)
        if (!result.ok) return result
        found[each.place] = result.value
      }
      return { ok: true, value: found.filter(Boolean) }
    }
    return looked.filter(([, row]) => !row).length > 1 ? atomically(this.#gateway, complete) : complete()
  }
}

/** One row for each distinct key, in the order of `states`. All that are missing are created, or none. */
export async function findOrCreate(
  gateway: Gateway,
  states: readonly ChangeState[],
  options: FindOptions,
): Promise<Result<Found[], ChangeState>> {
  const schema = states[0]?.schema
  if (!schema) return { ok: true, value: [] }
  // In one order for every caller, however each has listed them.
  const names = keyNames(schema, options?.by).sort()
  const wanted: Wanted[] = []
  for (const state of states) {
    if (state.schema !== schema) throw badQuery('findOrCreateAll() takes changesets of one schema.')
    refuseInnerRows(schema, state.data, state)
    if (state.associations.size + state.untouched.length > 0)
      throw badQuery('A row that is found would not get its associations. Find or create it alone, then update it.')
    const result =
      state.errors.length > 0
        ? { ok: false as const, error: state }
        : wantedBy(state, wanted.length, names, gateway.cipher)
    if (!result.ok) return result
    wanted.push(result.value)
  }
  return gateway.unbroken(() => new Finder(gateway, schema, names, options).findAll(wanted))
}
