// A field's value as the text that is sent for its column.
import { KilonovaError } from '../../base/error.ts'
import type { Cipher } from '../encryption/cipher.ts'
import { BLANK, Invalid } from '../schema/field-type.ts'
import type { ColumnSpec } from '../schema/schema.ts'

/** A value as PostgreSQL's text, or why the column cannot hold it. */
export function toColumnText({ type, nullable }: ColumnSpec, value: unknown, cipher: Cipher): string | null | Invalid {
  if (value === null) return nullable ? null : BLANK
  const cast = type.cast(value, 'UTC')
  if (cast instanceof Invalid) return cast
  return type.plain ? cipher.seal(type.plain.write(cast)) : type.write(cast)
}

export function checkedText(spec: ColumnSpec, value: unknown, cipher: Cipher, describe: () => string): string | null {
  const text = toColumnText(spec, value, cipher)
  if (text instanceof Invalid)
    throw new KilonovaError('KN_BAD_VALUE', `${describe()} ${text.message}. Validate it first with cast().`)
  return text
}
