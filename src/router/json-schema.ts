import type { OutputUnit } from '@cfworker/json-schema'
import { bracketedKeys, isLazy, withBothSpellings, withoutBlanks } from '../base/form-fields.ts'
import { isPlainObject, toJson } from '../base/json.ts'
import { loadPeer } from '../base/optional-peer.ts'
import type { StandardSchema } from '../base/standard-schema.ts'

type Document = Readonly<Record<string, unknown>>

const MAX_UNIQUE_ITEMS = 1000
const MAX_ISSUES = 100
const OTHER_PROPERTIES = ['additionalProperties', 'patternProperties', 'unevaluatedProperties']

/** A schema, with all that it refers to or is combined from. */
function branchesOf(schema: unknown, root: Document, found = new Set<Document>()): Document[] {
  if (Array.isArray(schema)) for (const item of schema) branchesOf(item, root, found)
  else if (isPlainObject(schema) && !found.has(schema)) {
    const steps =
      typeof schema.$ref === 'string' && schema.$ref.startsWith('#') ? schema.$ref.split('/').slice(1) : undefined
    const target = steps?.reduce((inner: unknown, step) => Object(inner)[step], root)
    branchesOf([target, schema.allOf, schema.anyOf, schema.oneOf], root, found.add(schema))
  }
  return [...found]
}

const typesOf = (branches: readonly Document[]): unknown[] =>
  branches.flatMap(
    ({ type, enum: listed, const: only }) =>
      type ?? [listed ?? only].flat().map((item) => (item === null ? 'null' : typeof item)),
  )

/** A checkbox with no value of its own sends `on`. */
const BOOLEANS = new Map(Object.entries({ true: true, false: false, on: true, off: false, 1: true, 0: false }))

function fieldsFromText(fields: Document, branches: readonly Document[], root: Document): Document {
  const schemasOf = (name: string) =>
    branches.flatMap(({ properties }) => (Object.hasOwn(Object(properties), name) ? Object(properties)[name] : []))
  const judgesOthers = branches.some((branch) => OTHER_PROPERTIES.some((keyword) => keyword in branch))
  const bracketed = [...(bracketedKeys(fields) ?? [])].filter(
    ([name, keys]) => schemasOf(name).length > 0 && keys.every((key) => schemasOf(key).length === 0),
  )
  const meant = bracketed.length > 0 ? withBothSpellings(fields, new Map(bracketed), 'meant') : fields
  const entries = Object.keys(meant).flatMap((name) => {
    const schemas = schemasOf(name)
    // A field that cannot be decoded fails only for a schema that has something to say of it.
    if (schemas.length === 0 && !judgesOthers && isLazy(meant, name)) return []
    const value = fromText(meant[name], schemas, root)
    return value === undefined ? [] : [[name, value]]
  })
  return Object.fromEntries(entries)
}

/** Reads text from a path, a query or a form as the type that its schema declares. What does not fit is left for the validator to refuse. */
function fromText(value: unknown, schema: unknown, root: Document, inList = false): unknown {
  const branches = branchesOf(schema, root)
  const types = typesOf(branches)
  if (isPlainObject(value)) return fieldsFromText(value, branches, root)
  if (types.includes('array') && (!inList || Array.isArray(value))) {
    const items = branches.map(({ items }) => items)
    const given = Array.isArray(value) ? withoutBlanks(value) : value === '' ? [] : [value]
    return given.map((item) => fromText(item, items, root, true))
  }
  // A hidden field ahead of a checkbox says "false" for when that is unchecked.
  if (types.includes('boolean') && Array.isArray(value) && value.length === 2 && BOOLEANS.get(value[0]) === false)
    return fromText(value[1], schema, root)
  if (typeof value !== 'string' || types.includes('string')) return value
  if (types.includes('integer') && /^-?\d+$/.test(value) && Number.isSafeInteger(Number(value))) return Number(value)
  if (types.includes('number') && /^-?(\d+(\.\d+)?|\.\d+)([eE][+-]?\d{1,2})?$/.test(value)) return Number(value)
  // An input that was left empty says that there is no number, or no choice.
  if (value === '' && !inList && types.some((type) => type === 'integer' || type === 'number' || type === 'boolean'))
    return types.includes('null') ? null : undefined
  return types.includes('boolean') ? (BOOLEANS.get(value) ?? value) : value
}

/** The validator asks `name in value`, for which every ordinary object has a "constructor". */
function withoutPrototypes(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withoutPrototypes)
  if (!isPlainObject(value)) return value
  const bare = Object.create(null)
  for (const [name, item] of Object.entries(value)) bare[name.toWellFormed()] = withoutPrototypes(item)
  return bare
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
    new Validator(JSON.parse(JSON.stringify(document), boundUniqueItems), '2020-12', stopsEarly)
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
