import { isDeepStrictEqual } from 'node:util'
import { Adopting } from '../../base/adopting.ts'
import { asRead } from '../sql/as-read.ts'
import type { Plan } from './plan.ts'

// What a preload gave, so that a save can tell an edit in place from someone else's change.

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

class Stamp extends Adopting {
  #loaded: AsLoaded

  constructor(row: object, loaded: AsLoaded) {
    super(row)
    this.#loaded = loaded
  }

  static of(row: object): AsLoaded | undefined {
    return #loaded in row ? row.#loaded : undefined
  }
}

interface AsLoaded {
  readonly names: readonly string[]
  /** In the order of `names`. A date is its time, and anything else that can be edited in place can be read again. */
  readonly values: readonly unknown[]
  associations: Associations | undefined
}

/** A value as it is compared, with its redacted properties. */
function imprint(value: unknown): unknown {
  if (typeof value !== 'object' || value === null || value instanceof Uint8Array) return value
  if (value instanceof Date) return value.getTime()
  if (Array.isArray(value)) return value.map(imprint)
  return new Map(Object.getOwnPropertyNames(value).map((name) => [name, imprint((value as Row)[name])]))
}

const NONE: readonly never[] = []

export function rememberValues(row: Row, names: readonly string[]): void {
  const values = new Array<unknown>(names.length)
  for (let index = 0; index < names.length; index++) {
    const value = row[names[index] as string]
    values[index] = value instanceof Date ? value.getTime() : value
  }
  new Stamp(row, { names, values, associations: undefined })
}

export function rememberAssociation(row: Row, name: string, held: unknown, rows: readonly Row[], plan: Plan): void {
  const loaded = Stamp.of(row)
  const associations = { name, held, rows, plan, earlier: loaded?.associations }
  if (loaded) loaded.associations = associations
  else new Stamp(row, { names: NONE, values: NONE, associations })
}

export const wasPreloaded = (row: Row): boolean => Stamp.of(row) !== undefined

export function loadedAssociation(row: Row, name: string): LoadedAssociation | undefined {
  let found = Stamp.of(row)?.associations
  while (found && found.name !== name) found = found.earlier
  return found
}

/** Whether `value` differs from what `loaded` held under this name when it was read. */
export function differsFromLoaded(loaded: Row, name: string, value: unknown): boolean {
  const { names = NONE, values = NONE } = Stamp.of(loaded) ?? {}
  const index = (names as readonly string[]).indexOf(name)
  return index === -1 ? value !== loaded[name] : !isDeepStrictEqual(imprint(asRead(values[index])), imprint(value))
}

/** A copy that keeps redacted properties, which a spread would drop, and what the row was loaded as. */
export function copyRow(row: object): Record<string, unknown> {
  const copy: Record<string, unknown> = {}
  for (const [name, { value, enumerable }] of Object.entries(Object.getOwnPropertyDescriptors(row))) {
    Object.defineProperty(copy, name, { value, enumerable, writable: true, configurable: true })
  }
  const stamp = Stamp.of(row)
  if (stamp) new Stamp(copy, { ...stamp })
  return copy
}
