// The field that stands for a column, as source text.
import type { Column } from '../../data/migration/catalog.ts'
import { sqlText, stringText } from '../../data/migration/file-text.ts'

/** How a constant default of this kind is written in TypeScript. */
type Constant = 'string' | 'number' | 'boolean' | 'json' | 'list'

export interface Kind {
  readonly text: string
  /** The column's type that `text` makes, as PostgreSQL spells it. */
  readonly type: string
  readonly constant?: Constant
  /** No field knows this type, so its values are PostgreSQL's text. */
  readonly isOpaque?: boolean
}

const RANGES: Readonly<Record<string, string>> = {
  int4range: 'integer',
  int8range: 'bigint',
  numrange: 'decimal',
  daterange: 'date',
  tstzrange: 'datetime',
}

const PLAIN: readonly [pattern: RegExp, field: string, type: string, constant?: Constant][] = [
  [/^boolean$/, 'boolean()', 'boolean', 'boolean'],
  [/^smallint$/, 'smallint()', 'smallint', 'number'],
  [/^integer$/, 'integer()', 'integer', 'number'],
  [/^(bigint|oid)$/, 'bigint()', 'bigint'],
  [/^(real|double precision)$/, 'float()', 'double precision', 'number'],
  [/^numeric/, 'decimal()', 'numeric'],
  [/^character varying\(255\)$/, 'string()', 'character varying(255)', 'string'],
  [/^(text|character varying|bpchar|name)$/, 'text()', 'text', 'string'],
  [/(^|\.)citext$/, 'citext()', 'citext', 'string'],
  [/^tsvector$/, 'tsvector()', 'tsvector'],
  [/^date$/, 'date()', 'date'],
  [/^timestamp(\(\d\))? with/, 'datetime()', 'timestamp with time zone'],
  [/^time(\(\d\))? without/, 'time()', 'time without time zone'],
  [/^interval\b/, 'interval()', 'interval'],
  [/^uuid$/, 'uuid()', 'uuid'],
  [/^jsonb?$/, 'jsonb()', 'jsonb', 'json'],
  [/^bytea$/, 'bytes()', 'bytea'],
  [/^tsrange$/, 'range(field.datetime())', 'tstzrange'],
]

function itemKind(type: string, isKey: boolean): Kind {
  const [, name, size, scale] = /^(character varying|character|numeric)\((\d+)(?:,(\d+))?\)$/.exec(type) ?? []
  if (name === 'character') return { text: `field.char(${size})`, type, constant: 'string' }
  if (name === 'numeric' && Number(scale) <= Number(size))
    return { text: `field.decimal({ precision: ${size}, scale: ${scale} })`, type }
  if (name === 'character varying' && size !== '255')
    return { text: `field.string({ max: ${size} })`, type, constant: 'string' }
  if (type === 'bigint' && isKey) return { text: "field.bigint({ as: 'number' })", type, constant: 'number' }
  if (Object.hasOwn(RANGES, type)) return { text: `field.range(field.${RANGES[type]}())`, type }
  const [, field, natural = 'text', constant] = PLAIN.find(([pattern]) => pattern.test(type)) ?? []
  return { text: `field.${field ?? 'text()'}`, type: natural, ...(constant && { constant }), isOpaque: !field }
}

export const itemTypeOf = ({ base, type }: Column): string => (base ?? type).replace(/\[\]$/, '')

/** `isKey` makes a bigint a number. `member` is the field for an enum, or for an item of a list of them. */
export function kindOf(column: Column, isKey: boolean, member: Kind | undefined): Kind {
  const item = member ?? itemKind(itemTypeOf(column), isKey)
  const isList = itemTypeOf(column) !== (column.base ?? column.type)
  const kind: Kind = isList
    ? { ...item, text: `field.array(${item.text})`, type: `${item.type}[]`, constant: 'list' }
    : item
  if (kind.type === column.type) return kind
  const short = column.type
    .replace(/^character varying/, 'varchar')
    .replace(' without time zone', '')
    .replace(/^(time\w*)(\(\d\))? with time zone/, '$1tz$2')
  return { ...kind, text: `${kind.text}.storedAs(${stringText(short)})` }
}

function constantText(expression: string, constant: Constant | undefined, size: number): string | undefined {
  const [, quoted, bare] = /^(?:'((?:[^']|'')*)'::[\w ."]+(?:\[\])?|(-?[\d.]+|true|false))$/.exec(expression) ?? []
  const value = quoted?.replaceAll("''", "'") ?? bare
  if (value === undefined) return undefined
  if (constant === 'string')
    return quoted !== undefined && !value.endsWith(' ') && value.length <= size ? stringText(value) : undefined
  if (constant === 'number') return /^-?\d{1,4}$/.test(value) ? value : undefined
  if (constant === 'boolean') return bare
  if (constant === 'json') return value === '{}' || value === '[]' ? value : undefined
  return constant === 'list' && value === '{}' ? '[]' : undefined
}

/** An expression without the parentheses round all of it. */
export function bare(expression: string): string {
  let depth = 0
  for (const { 0: token, index } of expression.matchAll(/'[^']*'|"[^"]*"|[()]/g)) {
    depth += token === '(' ? 1 : token === ')' ? -1 : 0
    if (depth === 0)
      return expression[0] === '(' && index === expression.length - 1 ? bare(expression.slice(1, -1)) : expression
  }
  return expression
}

/** What fills the column when a new row leaves it out. */
export function fillingText(column: Column, { constant }: Kind, isFilled: boolean): string {
  const { generated, identity, sequence, default: fallback } = column
  if (generated) return `.generated(${sqlText(bare(generated.replace(/ (stored|virtual)$/, '')))})`
  if (identity || sequence || fallback?.startsWith('nextval(') || (isFilled && fallback === null)) return '.filled()'
  if (fallback === null) return ''
  const size = Number(/\((\d+)\)$/.exec(itemTypeOf(column))?.[1] ?? Number.POSITIVE_INFINITY)
  return `.default(${constantText(fallback, constant, size) ?? sqlText(bare(fallback))})`
}
