// What keeps a write from losing an encrypted value, or from being kept while it is reported to have failed.
import { KilonovaError } from '../../base/error.ts'
import { type Result, valueOrThrow } from '../../base/result.ts'
import type { Schema } from '../schema/schema.ts'
import type { OnConflict } from './conflict.ts'
import type { Gateway } from './gateway.ts'
import { atomically } from './transaction.ts'

/** A spread leaves encrypted fields behind, so for an upsert to reset one that is not given is seldom meant. */
export function refuseWiping(
  { encrypted }: Schema,
  conflict: OnConflict | undefined,
  isGiven: (name: string) => boolean,
): void {
  const action = conflict?.action
  const { replace, set } = (typeof action === 'object' && action) || {}
  const isReplaced = (name: string) =>
    action === 'replaceAll' ||
    replace?.includes(name) ||
    typeof (set as Record<string, unknown> | undefined)?.[name] === 'function'
  const missing = encrypted.find((name) => isReplaced(name) && !isGiven(name))
  if (missing === undefined) return
  throw new KilonovaError(
    'KN_BAD_VALUE',
    `A row leaves out "${missing}", which is encrypted, and the upsert would reset it. Give its value or null, or list the other fields in replace.`,
  )
}

/** For a write that reads back these encrypted fields unseen. If one cannot be decrypted, the write is undone. */
export function readingBack<T, Failure>(
  gateway: Gateway,
  unseen: readonly string[],
  write: () => Promise<Result<T, Failure>>,
): Promise<Result<T, Failure>> {
  return unseen.length === 0 || gateway.scope?.depth ? write() : atomically(gateway, write)
}

/** The same for a write of many rows, with its option `returning`. */
export function returningSafely<T>(
  gateway: Gateway,
  schema: Schema | undefined,
  returning: unknown,
  write: () => Promise<T>,
): Promise<T> {
  const unseen = schema?.encrypted.filter(
    (name) => returning === true || (Array.isArray(returning) && returning.includes(name)),
  )
  if (!unseen?.length) return write()
  return readingBack(gateway, unseen, async () => ({ ok: true, value: await write() })).then(valueOrThrow)
}
