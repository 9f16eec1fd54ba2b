import { isDeepStrictEqual } from 'node:util'
import { Adopting } from '../../base/adopting.ts'
import type { Plan } from './plan.ts'

// What a preload gave, so that a save can tell an edit in place from someone else's change.

type Row = Readonly<Record<string, unknown>>

export interface LoadedAssociation {
  /** The list or row that the property was given. */
  readonly held: unknown
  readonly rows: readonly Row[]
  readonly plan: Plan
}

interface AsLoaded {
  values: Row | undefined
  associations: Map<string, LoadedAssociation> | undefined
}

class Stamp extends Adopting {
  #loaded: AsLoaded = { values: undefined, associations: undefined }

  static of(row: object): AsLoaded | undefined {
    return #loaded in row ? row.#loaded : undefined
  }

  static on(row: object): AsLoaded {
    return Stamp.of(row) ?? new Stamp(row).#loaded
  }
}

/** A copy that later edits do not reach. Bytes are too large for that, and are rarely edited. */
function imprint(value: unknown): unknown {
  if (typeof value !== 'object' || value === null || value instanceof Uint8Array) return value
  if (value instanceof Date) return value.getTime()
  if (Array.isArray(value)) return value.map(imprint)
  return new Map(Object.getOwnPropertyNames(value).map((name) => [name, imprint((value as Row)[name])]))
}

export function rememberValues(row: Row, names: readonly string[]): void {
  const values: Record<string, unknown> = {}
  for (const name of names) values[name] = imprint(row[name])
  Stamp.on(row).values = values
}

export function rememberAssociation(row: Row, name: string, loaded: LoadedAssociation): void {
  const stamp = Stamp.on(row)
  stamp.associations ??= new Map()
  stamp.associations.set(name, loaded)
}

export const wasPreloaded = (row: Row): boolean => Stamp.of(row) !== undefined

export function loadedAssociation(row: Row, name: string): LoadedAssociation | undefined {
  return Stamp.of(row)?.associations?.get(name)
}

/** Whether `value` differs from what `loaded` held under this name when it was read. */
export function differsFromLoaded(loaded: Row, name: string, value: unknown): boolean {
  const values = Stamp.of(loaded)?.values
  return values && Object.hasOwn(values, name)
    ? !isDeepStrictEqual(values[name], imprint(value))
    : value !== loaded[name]
}

/** A copy that keeps redacted properties, which a spread would drop, and what the row was loaded as. */
export function copyRow(row: object): Record<string, unknown> {
  const copy: Record<string, unknown> = {}
  for (const [name, { value, enumerable }] of Object.entries(Object.getOwnPropertyDescriptors(row))) {
    Object.defineProperty(copy, name, { value, enumerable, writable: true, configurable: true })
  }
  const stamp = Stamp.of(row)
  if (stamp) Object.assign(Stamp.on(copy), { values: stamp.values, associations: new Map(stamp.associations) })
  return copy
}
