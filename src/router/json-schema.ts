import type { OutputUnit } from '@cfworker/json-schema'
import { isPlainObject } from '../base/json.ts'
import { loadPeer } from '../base/optional-peer.ts'
import type { StandardSchema } from '../base/standard-schema.ts'

/** Reads a path's or a query's text as the type that its schema declares. What does not fit is left for the validator to refuse. */
function fromText(value: unknown, schema: unknown): unknown {
  if (!isPlainObject(schema)) return value
  const types = [schema.type].flat()
  if (isPlainObject(value)) {
    const properties = isPlainObject(schema.properties) ? schema.properties : {}
    return Object.fromEntries(Object.entries(value).map(([name, item]) => [name, fromText(item, properties[name])]))
  }
  if (types.includes('array')) return [value].flat().map((item) => fromText(item, schema.items))
  if (typeof value !== 'string' || types.includes('string')) return value
  if (types.includes('integer') && /^-?\d+$/.test(value) && Number.isSafeInteger(Number(value))) return Number(value)
  if (types.includes('number') && /^-?\d+(\.\d+)?$/.test(value)) return Number(value)
  return types.includes('boolean') && (value === 'true' || value === 'false') ? value === 'true' : value
}

/** The validator asks `name in value`, for which every ordinary object has a "constructor". */
function withoutPrototypes(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withoutPrototypes)
  if (!isPlainObject(value)) return value
  const bare = Object.create(null)
  for (const [name, item] of Object.entries(value)) bare[name.toWellFormed()] = withoutPrototypes(item)
  return bare
}

/** Keywords whose own error only says that something inside failed. */
const WRAPPERS = new Set([
  'properties',
  'items',
  'prefixItems',
  '$ref',
  'allOf',
  'additionalProperties',
  'patternProperties',
  'unevaluatedProperties',
])

function toIssue({ keyword, instanceLocation, error }: OutputUnit) {
  const path = instanceLocation
    .split('/')
    .slice(1)
    .map((step) => decodeURI(step).replaceAll('~1', '/').replaceAll('~0', '~'))
  const missing = keyword === 'required' ? /"(.*)"/.exec(error)?.[1] : undefined
  if (missing !== undefined) return { path: [...path, missing], message: "can't be blank" }
  return { path, message: keyword === 'false' ? 'is not allowed' : error }
}

/** A JSON Schema (draft 2020-12) as a Standard Schema. The validator interprets, where Ajv would generate code. */
export async function fromJsonSchema(
  document: Readonly<Record<string, unknown>>,
  isText: boolean,
): Promise<StandardSchema> {
  const { Validator } = await loadPeer(
    '@cfworker/json-schema',
    'A plain JSON Schema',
    () => import('@cfworker/json-schema'),
  )
  const validator = new Validator(structuredClone(document), '2020-12', false)
  return {
    '~standard': {
      validate(given) {
        const value = isText ? fromText(given, document) : (given ?? null)
        const { valid, errors } = validator.validate(withoutPrototypes(value))
        if (valid) return { value }
        // The validator also reports a declared property that failed as one that is not declared.
        const real = errors.filter(({ keyword }) => !WRAPPERS.has(keyword))
        const failed = new Set(
          real.filter(({ keyword }) => keyword !== 'false').map(({ instanceLocation }) => instanceLocation),
        )
        const reported = real.filter(
          ({ keyword, instanceLocation }) => keyword !== 'false' || !failed.has(instanceLocation),
        )
        return { issues: (reported.length > 0 ? reported : errors).map(toIssue) }
      },
    },
  }
}
