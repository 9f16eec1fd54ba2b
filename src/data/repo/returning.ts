// The rows that insertAll, updateAll and deleteAll give back when asked to.
import { KilonovaError } from '../../base/error.ts'
import type { DataRow } from '../driver/driver.ts'
import type { Cipher } from '../encryption/cipher.ts'
import { loadRow } from '../query/as-loaded.ts'
import { type Selection, selecting, wholeRow } from '../query/expression.ts'
import { planFor, resolve } from '../query/plan.ts'
import type { ColumnName, Flat, Row } from '../schema/infer.ts'
import type { Schema } from '../schema/schema.ts'

/** `true` for whole rows, or the fields to give. */
export type Returning<S extends Schema> = true | readonly ColumnName<S>[]

export type Returned<S extends Schema, Fields> = Fields extends readonly (infer Name)[]
  ? Flat<Pick<Row<S>, Name & keyof Row<S>>>[]
  : Row<S>[]

export interface ReturningOptions {
  returning?: true | readonly string[] | undefined
}

export function selectionFor(schema: Schema, returning: unknown): Selection | undefined {
  if (returning === undefined) return undefined
  if (returning === true) return wholeRow(schema)
  if (!Array.isArray(returning) || returning.length === 0 || returning.some((name) => typeof name !== 'string'))
    throw new KilonovaError('KN_BAD_OPTION', 'returning is true, or a list of one or more fields.')
  return selecting(new Map(returning.map((name) => [name, resolve(planFor(schema), name)])))
}

export function loaded(rows: DataRow[], selection: Selection, cipher: Cipher): DataRow[] {
  for (const row of rows) loadRow(row, selection, cipher)
  return rows
}
