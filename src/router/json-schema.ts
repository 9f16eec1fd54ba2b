import type { OutputUnit } from '@cfworker/json-schema'
import { isPlainObject, toJson } from '../base/json.ts'
import { loadPeer } from '../base/project/optional-peer.ts'
import type { StandardSchema } from '../base/standard-schema.ts'
import { type Document, fromText, OTHER_PROPERTIES } from './json-schema-text.ts'

const MAX_UNIQUE_ITEMS = 1000
const MAX_ISSUES = 100

/** The validator asks `name in value`, for which every ordinary object has a "constructor". */
function withoutPrototypes(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withoutPrototypes)
  if (!isPlainObject(value)) return value
  const bare = Object.create(null)
  for (const [name, item] of Object.entries(value)) bare[name.toWellFormed()] = withoutPrototypes(item)
  return bare
}

/** Past 2^53, a JSON number has been rounded by the time that it is read. */
function boundIntegers(key: string, schema: unknown): unknown {
  if (key === 'properties' || !isPlainObject(schema)) return schema
  const types = [schema.type].flat()
  if (!types.includes('integer') || types.includes('number')) return schema
  const { minimum = -Infinity, maximum = Infinity } = schema
  return {
    ...schema,
    minimum: Math.max(Number(minimum), Number.MIN_SAFE_INTEGER),
    maximum: Math.min(Number(maximum), Number.MAX_SAFE_INTEGER),
  }
}

/** The validator compares every pair of items, so it may do that only for a list within bounds. */
function boundUniqueItems(key: string, schema: unknown): unknown {
  if (key === 'properties' || !isPlainObject(schema) || schema.uniqueItems !== true) return schema
  const { uniqueItems, maxItems = MAX_UNIQUE_ITEMS, allOf = [], ...rest } = schema
  // biome-ignore lint/suspicious/noThenProperty: it is a keyword of JSON Schema.
  return { ...rest, maxItems, allOf: [allOf, { if: { maxItems }, then: { uniqueItems } }].flat() }
}

/** Keywords whose own error only says that something inside failed. */
const WRAPPERS = new Set(['properties', 'items', 'prefixItems', '$ref', 'allOf', 'if', ...OTHER_PROPERTIES])

function toIssue({ keyword, instanceLocation, error }: OutputUnit) {
  const path = instanceLocation
    .split('/')
    .slice(1)
    .map((step) => decodeURI(step).replaceAll('~1', '/').replaceAll('~0', '~'))
  const missing = keyword === 'required' ? /"(.*)"/.exec(error)?.[1] : undefined
  if (missing !== undefined) return { path: [...path, missing], message: "can't be blank" }
  return { path, message: keyword === 'false' ? 'is not allowed' : error }
}

/**
 * A JSON Schema (draft 2020-12) as Standard Schemas: for values that have their types, and for fields of text. The
 * validator interprets, where Ajv would generate code.
 */
export async function fromJsonSchema(document: Document): Promise<Record<'typed' | 'text', StandardSchema>> {
  const { Validator } = await loadPeer(
    '@cfworker/json-schema',
    'A plain JSON Schema',
    () => import('@cfworker/json-schema'),
  )
  const validator = (stopsEarly: boolean) =>
    new Validator(
      JSON.parse(JSON.stringify(document), (key, schema) => boundUniqueItems(key, boundIntegers(key, schema))),
      '2020-12',
      stopsEarly,
    )
  const [quick, thorough] = [validator(true), validator(false)]

  function errorsOf(value: unknown): OutputUnit[] {
    const { errors } = quick.validate(value)
    // Listing every error of a large input would overflow the validator's stack.
    return errors.length > 0 && toJson(value).length < 20_000 ? thorough.validate(value).errors : errors
  }

  const schemaFor = (isText: boolean): StandardSchema => ({
    '~standard': {
      validate(given) {
        const value = isText ? fromText(given, document, document) : (given ?? null)
        const errors = errorsOf(withoutPrototypes(value))
        if (errors.length === 0) return { value }
        // The validator also reports a declared property that failed as one that is not declared.
        const real = errors.filter(({ keyword }) => !WRAPPERS.has(keyword))
        const failed = new Set(
          real.filter(({ keyword }) => keyword !== 'false').map(({ instanceLocation }) => instanceLocation),
        )
        const reported = real.filter(
          ({ keyword, instanceLocation }) => keyword !== 'false' || !failed.has(instanceLocation),
        )
        return { issues: (reported.length > 0 ? reported : errors).slice(0, MAX_ISSUES).map(toIssue) }
      },
    },
  })
  return { typed: schemaFor(false), text: schemaFor(true) }
}
