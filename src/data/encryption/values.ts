// What is encrypted is PostgreSQL's text for the value, so a column's earlier, plain values are read the same way.
import { KilonovaError } from '../../base/error.ts'
import { type FieldType, Invalid } from '../schema/field-type.ts'
import { converted } from '../sql/as-read.ts'
import { arrayReader, READERS, readTimestamp } from '../sql/wire.ts'
import { type Cipher, isSealed } from './cipher.ts'

type Reader = (text: string) => unknown

const CHECKED = ['id', 'integer', 'bigint', 'decimal', 'boolean', 'date', 'datetime', 'uuid', 'time']
const [JSONB, BYTEA] = [3802, 17]

/** Stands in for the driver, and for the column's type: a field's may have changed since its value was stored. */
function readerFor(type: FieldType): Reader {
  if (type.item) {
    const read = arrayReader(readerFor(type.item))
    return (text) => (/^\{.*\}$/s.test(text) ? read(text) : fail())
  }
  if (/^jsonb?$/i.test(type.sql)) return READERS[JSONB] as Reader
  if (type.sql === 'bytea') return (text) => (text.startsWith('\\x') ? READERS[BYTEA]?.(text) : fail())
  if (type.name === 'float')
    return (text) => (text === 'NaN' || (text.trim() && !Number.isNaN(Number(text))) ? Number(text) : fail())
  if (!CHECKED.includes(type.name)) return String
  return (text) => {
    const given =
      type.name === 'datetime'
        ? readTimestamp(text)
        : type.name === 'boolean'
          ? text.replace(/^t$/, 'true').replace(/^f$/, 'false')
          : text
    const value = (type.comparable ?? type).cast(given, 'UTC')
    return value instanceof Invalid ? fail() : value
  }
}

function fail(): never {
  throw new TypeError('The value is of another type.')
}

/** The text that was encrypted. */
export const plainText = ({ allowPlain }: FieldType, stored: string, cipher: Cipher, name: string): string =>
  allowPlain && !isSealed(stored) ? stored : cipher.open(stored, name)

/** The value in a column of this encrypted type. */
export function decrypted(type: FieldType, stored: unknown, cipher: Cipher, name: string): unknown {
  const plain = type.plain as FieldType
  if (typeof stored !== 'string')
    throw new KilonovaError(
      'KN_ENCRYPTION',
      `"${name}" is encrypted, so its column must be text. Run: kilonova db generate`,
    )
  const text = plainText(type, stored, cipher, name)
  try {
    const value = readerFor(plain)(text)
    return plain.load ? converted(value, plain.load) : value
  } catch {
    const remedy = isSealed(stored)
      ? "To change an encrypted field's type, copy its values to a new field."
      : 'It is not encrypted yet, so mend it by SQL.'
    // The cause might quote the value.
    throw new KilonovaError('KN_BAD_VALUE', `"${name}" cannot be read: its value is no ${plain.name}. ${remedy}`)
  }
}
