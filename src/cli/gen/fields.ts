import { existsSync } from 'node:fs'
import { suggestion, UsageError } from '../command.ts'
import { type Names, namesFor } from './names.ts'

// biome-ignore lint/suspicious/noTemplateCurlyInString: this is code for a generated file.
const TEXT_SAMPLE = '`Text ${n}`'

/** Each type's HTML input, and code for a sample value that is distinct for each `n`. */
const TYPES: Readonly<Record<string, { input: string; sample: string }>> = {
  string: { input: 'text', sample: TEXT_SAMPLE },
  text: { input: 'textarea', sample: TEXT_SAMPLE },
  integer: { input: 'number', sample: 'n' },
  bigint: { input: 'number', sample: 'String(n)' },
  float: { input: 'number', sample: 'n + 0.5' },
  decimal: { input: 'number', sample: '(n + 0.5).toFixed(2)' },
  boolean: { input: 'checkbox', sample: 'n % 2 === 0' },
  date: { input: 'date', sample: 'new Date(n * 86_400_000).toISOString().slice(0, 10)' },
  datetime: { input: 'datetime-local', sample: 'new Date(n * 60_000).toISOString()' },
  uuid: { input: 'text', sample: 'crypto.randomUUID()' },
  jsonb: { input: '', sample: '{ n }' },
  enum: { input: 'select', sample: '' },
  references: { input: 'number', sample: '' },
}

export const FIELD_HELP = `A field is name:type, then :optional or :unique if wanted. Types: ${Object.keys(TYPES).join(', ')}.
For example: title:string:unique body:text:optional status:enum:draft,published user_id:references:users`

export interface GeneratedField {
  name: string
  type: string
  optional: boolean
  unique: boolean
  input: string
  /** Code for the field in a schema. */
  definition: string
  /** Code for a valid value. */
  sample: string
  values: string[]
  target: Names | undefined
}

/** A schema whose file has this very name needs no guess at its singular. */
function targetOf(name: string): Names {
  const verbatim = namesFor(name, name)
  return existsSync(`src/schemas/${verbatim.file}.ts`) ? verbatim : namesFor(name)
}

export function parseField(text: string): GeneratedField {
  const [given = '', type = 'string', ...rest] = text.split(':')
  const refuse = (problem: string) => new UsageError(`In "${text}", ${problem}\n${FIELD_HELP}`)
  if (!/^[a-z][a-zA-Z0-9_]{0,59}$/.test(given))
    throw refuse('the name must start with a lower-case letter, followed by letters, digits and "_".')
  if (['id', 'inserted_at', 'updated_at', 'base'].includes(given))
    throw refuse(`${given} is taken. Every resource gets an id and timestamps.`)
  const kind = Object.hasOwn(TYPES, type) ? TYPES[type] : undefined
  if (!kind) throw refuse(`there is no type "${type}".${suggestion(type, Object.keys(TYPES))}`)

  const [detail, extra] = rest.filter((part) => part !== 'optional' && part !== 'unique')
  if ((type === 'enum' || type === 'references' ? extra : detail) !== undefined)
    throw refuse('only :optional and :unique can follow.')
  const values = type === 'enum' ? [...new Set(detail?.split(','))] : []
  if (type === 'enum' && (values.length === 0 || !values.every((value) => /^[\w-]+$/.test(value))))
    throw refuse('an enum lists its values, such as status:enum:draft,published.')
  const name = type === 'references' && !given.endsWith('_id') ? `${given}_id` : given
  const target = type === 'references' ? targetOf(detail ?? name.slice(0, -3)) : undefined
  const [optional, unique] = [rest.includes('optional'), rest.includes('unique')]
  if (unique && (type === 'boolean' || type === 'enum')) throw refuse(`a unique ${type} would allow only a few rows.`)

  const argument = target
    ? `() => ${target.type}`
    : type === 'enum'
      ? `[${values.map((value) => `'${value}'`).join(', ')}]`
      : ''
  const definition = `field.${type}(${argument})${optional ? '.nullable()' : ''}${unique ? '.unique()' : ''}`
  const sample = target
    ? optional
      ? 'null'
      : `(await insert${target.type}()).id`
    : type === 'enum'
      ? `'${values[0]}'`
      : kind.sample
  return { name, type, optional, unique, input: kind.input, definition, sample, values, target }
}
