import { KilonovaError } from '../../base/error.ts'
import { checkOptions } from '../../base/options.ts'
import { remembering } from '../sql/as-read.ts'
import { writeJson } from '../sql/exact-json.ts'
import { writeValue } from '../sql/wire.ts'
import { type FieldType, notOfType } from './field-type.ts'

/** A kind of field of your own. Its functions never see `null`. */
export interface CustomType<T> {
  /** The column's type, such as `vector(3)`. */
  type: string
  /** The extension that has this type. A generated migration creates it. */
  extension?: string
  /** Takes a `T`, or what a client sends for one. `undefined` refuses it. */
  cast(input: unknown): T | undefined
  /** The field error for a value that `cast` refuses. Default: `is invalid`. */
  message?: string
  /** To PostgreSQL's text for the value. */
  write(value: T): string
  /** From that text. */
  read(text: string): T
}

export function customType<T>(custom: CustomType<T>): FieldType<T> {
  checkOptions('field.custom()', custom, ['type', 'extension', 'cast', 'message', 'write', 'read'])
  const { type, extension, cast, write, read, message = 'is invalid' } = custom
  if (typeof type !== 'string' || !type || [cast, write, read].some((part) => typeof part !== 'function'))
    throw new KilonovaError('KN_BAD_SCHEMA', 'field.custom() needs a type, and the functions cast, write and read.')
  // The driver has already read the types that it knows.
  const asText = /^jsonb?$/i.test(type) ? (value: unknown) => writeJson(value) : writeValue
  const readAgain = remembering(read)
  const refusal = notOfType(type, message)
  function toText(value: T): string {
    const text = write(value)
    if (typeof text === 'string') return text
    throw new KilonovaError('KN_BAD_SCHEMA', `The write function of the field type ${type} must give a string.`)
  }
  return {
    name: 'custom',
    sql: type,
    storedAs: type,
    extension,
    isStructured: true,
    cast: (input) => cast(input) ?? refusal,
    write: toText,
    load: (value) => readAgain(asText(value)) as T,
    toJson: toText,
    fromJson: (stored) => read(String(stored)),
  }
}
