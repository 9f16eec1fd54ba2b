import { isDeepStrictEqual } from 'node:util'
import { Adopting } from '../../base/adopting.ts'
import type { Cipher } from '../encryption/cipher.ts'
import type { Schema } from '../schema/schema.ts'
import { asRead } from '../sql/as-read.ts'
import { timeAsRead } from '../sql/wire.ts'
import type { Selection } from './expression.ts'
import type { Plan } from './plan.ts'

// What a row held when it was read, so that a save can tell an edit in place from someone else's change.

type Row = Readonly<Record<string, unknown>>

export interface LoadedAssociation {
  /** The list or row that the property was given. */
  readonly held: unknown
  readonly rows: readonly Row[]
  readonly plan: Plan
}

/** A row's associations, the latest first. A list that is never changed can be shared with copies. */
interface Associations extends LoadedAssociation {
  readonly name: string
  readonly earlier: Associations | undefined
}

/** Marks the values of a row that was made by hand, and then given preloaded rows. */
const UNREAD = Symbol('unread')

/** Every row gets one, so it is kept small. */
class Stamp extends Adopting {
  /** A shallow copy. What can be edited in place inside it can be read again. */
  #values: Row
  /** `undefined` unless the row was preloaded or had rows preloaded into it. */
  #associations: Associations | null | undefined

  constructor(row: object, values: Row, associations: Associations | null | undefined) {
    super(row)
    this.#values = values
    this.#associations = associations
  }

  static valuesOf(row: object): Row | undefined {
    return #values in row ? row.#values : undefined
  }

  static associationsOf(row: object): Associations | null | undefined {
    return #values in row ? row.#associations : undefined
  }

  static associate(row: object, associations: Associations): void {
    if (#values in row) row.#associations = associations
    else new Stamp(row, { [UNREAD]: true }, associations)
  }
}

/** A value as it is compared, with its redacted properties. */
function imprint(value: unknown): unknown {
  if (typeof value !== 'object' || value === null || value instanceof Uint8Array) return value
  if (value instanceof Date) return value.getTime()
  if (Array.isArray(value)) return value.map(imprint)
  return new Map(Object.getOwnPropertyNames(value).map((name) => [name, imprint((value as Row)[name])]))
}

const ROW_OF = Symbol('row of')

/** Whether a query on this schema gave the row, with columns added or left out. */
export const wasReadFrom = (row: Row, schema: Schema): boolean =>
  (Stamp.valuesOf(row) as { [ROW_OF]?: Schema } | undefined)?.[ROW_OF] === schema

/** Finishes a row that the driver read, and notes its values. */
export function loadRow(
  row: Record<string, unknown>,
  { load, hidden, rowOf }: Selection,
  cipher: Cipher,
  isPreloaded = false,
): void {
  load?.(row, cipher)
  const values: Record<string | symbol, unknown> = { ...row }
  if (rowOf) values[ROW_OF] = rowOf
  for (const name of hidden) values[name] = row[name]
  new Stamp(row, values, isPreloaded ? null : undefined)
}

export function rememberAssociation(row: Row, name: string, held: unknown, rows: readonly Row[], plan: Plan): void {
  Stamp.associate(row, { name, held, rows, plan, earlier: Stamp.associationsOf(row) ?? undefined })
}

export const wasPreloaded = (row: Row): boolean => Stamp.associationsOf(row) !== undefined

export function loadedAssociation(row: Row, name: string): LoadedAssociation | undefined {
  let found = Stamp.associationsOf(row) ?? undefined
  while (found && found.name !== name) found = found.earlier
  return found
}

/** Whether `value` differs from what `loaded` held under this name when it was read. */
export function differsFromLoaded(loaded: Row, name: string, value: unknown): boolean {
  const values = Stamp.valuesOf(loaded)
  if (!values || !Object.hasOwn(values, name)) return value !== loaded[name]
  const read = values[name]
  if (typeof read !== 'object') return !Object.is(read, value)
  return !isDeepStrictEqual(read instanceof Date ? timeAsRead(read) : imprint(asRead(read)), imprint(value))
}

/** A property that was taken off the row is no edit. */
export const wasEditedInPlace = (row: Row, name: string): boolean =>
  Stamp.valuesOf(row) !== undefined && row[name] !== undefined && differsFromLoaded(row, name, row[name])

/** A copy that keeps redacted properties, which a spread would drop, and what the row was loaded as. */
export function copyRow(row: object): Record<string, unknown> {
  const copy: Record<string, unknown> = {}
  for (const [name, { enumerable }] of Object.entries(Object.getOwnPropertyDescriptors(row))) {
    Object.defineProperty(copy, name, { value: (row as Row)[name], enumerable, writable: true, configurable: true })
  }
  const values = Stamp.valuesOf(row)
  if (values) new Stamp(copy, values, Stamp.associationsOf(row))
  return copy
}

export function wasRead(row: Row): boolean {
  const values = Stamp.valuesOf(row)
  return values !== undefined && !(UNREAD in values)
}

const UNKNOWN = Symbol('unknown')

/** An edit in place is on its way to being saved, so the old value counts as an edit from now on too. */
export function forgetLoaded(row: Row, name: string): void {
  Object.assign(Stamp.valuesOf(row) ?? {}, { [name]: UNKNOWN })
}

const WRITTEN = Symbol('written')

type Noted = Row & { [WRITTEN]?: ReadonlySet<string> }

/** A save that began from this row has given these columns other values than the row shows. */
export function noteWritten(row: Row, names: Iterable<string>): void {
  const values: Noted | undefined = Stamp.valuesOf(row)
  if (values) values[WRITTEN] = new Set([...(values[WRITTEN] ?? []), ...names])
}

export const wasWritten = (row: Row, name: string): boolean =>
  (Stamp.valuesOf(row) as Noted | undefined)?.[WRITTEN]?.has(name) === true
