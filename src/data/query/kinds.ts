// Which field types can stand in for one another.
import { isEmbed } from '../schema/embed-type.ts'
import { type FieldType, Invalid } from '../schema/field-type.ts'
import { floatType } from '../schema/number-types.ts'
import { textType } from '../schema/text-types.ts'
import { datetimeType } from '../schema/time-types.ts'
import { tallyType } from './expression.ts'
import { badQuery } from './term.ts'

/** Types of one kind have the same values in JavaScript, and PostgreSQL can mix them. */
export function kindOfType({ name }: FieldType): string {
  if (name === 'string' || name === 'enum') return 'text'
  return name === 'id' || name === 'integer' || name === 'float' ? 'number' : name
}

export const isNumeric = (type: FieldType): boolean => ['number', 'bigint', 'decimal'].includes(kindOfType(type))

export const isIntegral = (type: FieldType): boolean =>
  type === tallyType || ['id', 'integer', 'bigint'].includes(type.name)

/** The name of citext, if a type is that or a domain over it. */
export function citextOf(type: FieldType | undefined): string | undefined {
  if (/(^|\.)citext$/.test(type?.storedAs ?? '')) return type?.storedAs
  return type?.extension === 'citext' && !type.item ? 'citext' : undefined
}

export const isZoneless = (type: FieldType | undefined): boolean =>
  /^timestamp ?(\(\d\))?( without time zone)?$/i.test(type?.storedAs ?? '')

/** Whether each of these constants is a value of a type whose values are strings. */
export const takesConstants = (type: FieldType, { constants }: FieldType): boolean =>
  ['text', 'decimal', 'date', 'uuid', 'time', 'interval'].includes(kindOfType(type)) &&
  constants?.every((text) => !((type.comparable ?? type).cast(text, 'UTC') instanceof Invalid)) === true

function merge(a: FieldType, b: FieldType): FieldType | undefined {
  if (a === b) return a
  if (a.constants && b.constants) return { ...a, constants: [...a.constants, ...b.constants] }
  if (a.constants) return merge(b, a)
  if (b.constants) return takesConstants(a, b) ? a : merge(a, textType)
  if (kindOfType(a) !== kindOfType(b)) return undefined
  if (a.plain && b.plain) return merge(a.plain, b.plain) && a
  if (isEmbed(a) && isEmbed(b)) return a.embeds === b.embeds && a.many === b.many ? a : undefined
  if (a.item && b.item) return merge(a.item, b.item) && (a.item.values ? b : a)
  if (a.enumType !== b.enumType) return textType
  if (isZoneless(a) !== isZoneless(b)) return datetimeType
  if (a.values && b.values) return b.values.every((value) => a.values?.includes(value)) ? a : textType
  if (kindOfType(a) !== 'number') return a.values ? b : a
  if (!isIntegral(a) || !isIntegral(b)) return floatType
  return [a, b].find(({ name }) => name === 'id') ?? tallyType
}

/** The type of what may come from either. A fragment is taken to be like the other. */
export function commonType(a: FieldType | undefined, b: FieldType | undefined, place: string): FieldType | undefined {
  if (!a || !b) return a ?? b
  const type = merge(a, b)
  if (type) return type
  if (a.plain || b.plain) throw badQuery(`${place} mixes an encrypted field with one of another type.`)
  throw badQuery(`${place} mixes the types ${a.name} and ${b.name}, which differ. Convert one with cast().`)
}

/** A type's name without its size, for a cast that must not round. */
export const unsized = ({ sql }: FieldType): string => sql.replace(/\(.*/, '')

export const isZonelessRange = (type: FieldType | undefined): boolean => type?.storedAs === 'tsrange'
