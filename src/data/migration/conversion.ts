// How a column's values become those of another type, without losing anything in silence.
import { literal } from '../sql/sql.ts'

const NUMBER_TYPE = /^(smallint|integer|bigint|real|double precision|numeric(\(.*\))?)$/
export const WHOLE_TYPE: RegExp = /^(smallint|integer|bigint)$/
export const TEXT_TYPE: RegExp = /^(text|citext|character( varying)?(\(\d+\))?)$/

/** Going through a list's items takes a subquery, which a check or a `using` can have only inside a function. */
export const HELPER = 'kilonova_conversion'

const helperFor = (from: string, to: string, body: string) =>
  `create function ${HELPER}(${from}) returns ${to} language sql immutable strict as ${literal(`select ${body}`)}`

interface Conversion {
  readonly converted: string
  /** The test that a value loses nothing. */
  readonly fits: string
  /** Makes the function that the other two call. */
  readonly helper?: string
}

const ISO_DAY = '\\d{4}-\\d\\d-\\d\\d'
const ISO_INSTANT = `${ISO_DAY}([T ]\\d\\d:\\d\\d(:\\d\\d(\\.\\d{1,6}0*)?)? ?(Z|[+-]\\d\\d(:?\\d\\d)?)?)?`

/** That text loses nothing but its spelling. PostgreSQL would also guess at "01/02/2026", and read "007" as 7. */
function textFits(name: string, type: string): string | undefined {
  const matches = (pattern: string) => `${name} ~* ${literal(`^\\s*(${pattern})\\s*$`)}`
  if (type === 'date') return matches(`${ISO_DAY}|-?infinity`)
  if (type === 'timestamp with time zone') return matches(`${ISO_INSTANT}|-?infinity`)
  if (NUMBER_TYPE.test(type))
    return `${name}::text::${type}::text::numeric = ${name}::text::numeric and not ${matches('(\\+|-?0\\d).*')}`
  return ['uuid', 'boolean'].includes(type) ? 'true' : undefined
}

/** jsonb keeps only the last of two equal keys, and then has fewer quotation marks than the text had. */
function keysSurvive(name: string): string {
  const marks = (text: string) => `length(regexp_replace(${text}, ${literal('\\\\.|[^"]')}, '', 'g'))`
  return `${marks(`${name}::text`)} = ${marks(`${name}::text::jsonb::text`)}`
}

function listConversion(name: string, from: string, to: string): Conversion | undefined {
  const [fromItem, toItem] = [from, to].map((type) => /^(.*)\[\]$/.exec(type)?.[1])
  if (fromItem && to === 'jsonb') return { converted: `to_jsonb(${name})`, fits: 'true' }
  if (from === 'jsonb' && toItem) {
    const converted = `${HELPER}(${name})`
    const helper = helperFor(from, to, `array(select jsonb_array_elements_text($1))::${to}`)
    return { converted, fits: `to_jsonb(${converted}) = ${name} and not ${name} @> '[null]'`, helper }
  }
  const itemFits = fromItem && toItem && TEXT_TYPE.test(fromItem) && textFits('item', toItem)
  if (!itemFits) return undefined
  const helper = helperFor(from, 'boolean', `bool_and(${itemFits}) from unnest($1) as item`)
  return { converted: `${name}::text::${to}`, fits: `${HELPER}(${name})`, helper }
}

const ZONED = /^timestamp(\(\d\))? with time zone$/
const UNZONED = /^(date|timestamp(\(\d\))? without time zone)$/

/** A time without a zone counts as UTC. A cast would read it in the session's zone. */
function timeConversion(name: string, from: string, to: string): Conversion | undefined {
  const inUtc = `${name}::timestamp at time zone 'UTC'`
  if (UNZONED.test(from) && ZONED.test(to)) return { converted: inUtc, fits: 'true' }
  if (ZONED.test(from) && UNZONED.test(to)) {
    const clock = `(${name} at time zone 'UTC')`
    return { converted: `${clock}::${to}`, fits: `${clock}::${to} = ${clock}` }
  }
  const fits = TEXT_TYPE.test(from) && ZONED.test(to) && textFits(name, to)
  if (!fits) return undefined
  return { converted: `case when ${name} ~* ':.*[z+-]' then ${name}::${to} else ${inUtc} end`, fits }
}

export function conversion(name: string, from: string, to: string): Conversion {
  // A cast would give the bytes in hexadecimal.
  if (from === 'bytea' && TEXT_TYPE.test(to)) return { converted: `convert_from(${name}, 'UTF8')`, fits: 'true' }
  // A cast would add /32 to a host's address.
  if (from === 'inet' && to === 'text') return { converted: `abbrev(${name})`, fits: 'true' }
  if (from === 'text' && to === 'inet')
    return { converted: `${name}::inet`, fits: `${name} in (abbrev(${name}::inet), ${name}::inet::text)` }
  if (TEXT_TYPE.test(from) && to === 'bytea') return { converted: `convert_to(${name}, 'UTF8')`, fits: 'true' }
  if ((TEXT_TYPE.test(from) || from === 'json') && to === 'jsonb')
    return { converted: `${name}::text::jsonb`, fits: keysSurvive(name) }
  if (WHOLE_TYPE.test(from) && to === 'boolean') return { converted: `${name} = 1`, fits: `${name} in (0, 1)` }
  if (from === 'boolean' && WHOLE_TYPE.test(to)) return { converted: `${name}::integer`, fits: 'true' }
  if (to === `${from}[]`) return { converted: `case when ${name} is not null then array[${name}] end`, fits: 'true' }
  if (from === `${to}[]`) return { converted: `${name}[1]`, fits: `${name} is null or ${name} = array[${name}[1]]` }
  const special = listConversion(name, from, to) ?? timeConversion(name, from, to)
  if (special) return special
  // PostgreSQL would round or cut in silence, so every value must first survive the trip there and back.
  // Between numbers it passes through numeric, since an integer does not read "3.00".
  const via = NUMBER_TYPE.test(from) && NUMBER_TYPE.test(to) ? '::text::numeric' : '::text'
  const converted = `${name}${via}::${to}`
  const comparable = from === 'json' ? 'jsonb' : from
  const fits =
    (TEXT_TYPE.test(from) && textFits(name, to)) || `${converted}${via}::${comparable} = ${name}::${comparable}`
  return { converted, fits }
}
