import { KilonovaError } from '../../base/error.ts'
import type { FieldType } from '../schema/field-type.ts'

/** Equal values are stored as unlike texts, so the database would give a wrong answer, and no error. */
export function refuseEncrypted(
  { name = 'the expression', type }: { name?: string | undefined; type?: FieldType | undefined },
  action: string,
): void {
  if (!type?.plain) return
  throw new KilonovaError(
    'KN_BAD_QUERY',
    `The database cannot ${action} "${name}", which is encrypted. Read the rows and do that in the app, or keep a keyed hash of it in a field of its own.`,
  )
}
