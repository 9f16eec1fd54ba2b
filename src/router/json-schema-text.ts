// Paths, queries and forms hold only text. This reads it as the types that a JSON Schema declares.
import {
  bracketedKeys,
  inOrder,
  isIndex,
  isLazy,
  wasNumbered,
  withBothSpellings,
  withoutBlanks,
} from '../base/form-fields.ts'
import { isPlainObject } from '../base/json.ts'

export type Document = Readonly<Record<string, unknown>>

export const OTHER_PROPERTIES = ['additionalProperties', 'patternProperties', 'unevaluatedProperties']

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

const isUnchecked = (text: string) => text === '' || BOOLEANS.get(text) === false

/** The schemas for a name that `properties` does not list. */
function otherSchemas({ patternProperties, additionalProperties }: Document, name: string): unknown[] {
  const matched = Object.entries(Object(patternProperties)).filter(([pattern]) => new RegExp(pattern, 'u').test(name))
  return matched.length > 0 ? matched.map(([, schema]) => schema) : [additionalProperties]
}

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
    const value = fromText(
      meant[name],
      schemas.length > 0 ? schemas : branches.flatMap((branch) => otherSchemas(branch, name)),
      root,
    )
    return value === undefined ? [] : [[name, value]]
  })
  return Object.fromEntries(entries)
}

/** Reads text from a path, a query or a form as the type that its schema declares. What does not fit is left for the validator to refuse. */
export function fromText(value: unknown, schema: unknown, root: Document, inList = false): unknown {
  const branches = branchesOf(schema, root)
  const types = typesOf(branches)
  // Numbers in brackets are positions or keys, as the schema has it.
  if (isPlainObject(value) && types.includes('array') && !types.includes('object') && Object.keys(value).every(isIndex))
    return fromText(inOrder(Object.entries(value)), schema, root)
  if (isPlainObject(value)) return fieldsFromText(value, branches, root)
  if (Array.isArray(value) && types.includes('object') && !types.includes('array') && wasNumbered(value))
    return fieldsFromText(Object.fromEntries(value.entries()), branches, root)
  if (types.includes('array') && (!inList || Array.isArray(value))) {
    const itemsAt = (index: number) => branches.map(({ prefixItems, items }) => Object(prefixItems)[index] ?? items)
    const given = Array.isArray(value) ? withoutBlanks(value) : value === '' ? [] : [value]
    return given.map((item, index) => fromText(item, itemsAt(index), root, true))
  }
  // A hidden field ahead of a checkbox says "false" for when that is unchecked.
  if (types.includes('boolean') && Array.isArray(value) && value.length === 2 && isUnchecked(value[0]))
    return fromText(value[1], schema, root)
  if (typeof value !== 'string' || types.includes('string')) return value
  if (types.includes('integer') && /^-?\d+$/.test(value) && Number.isSafeInteger(Number(value))) return Number(value)
  if (types.includes('number') && /^-?(\d+(\.\d+)?|\.\d+)([eE][+-]?\d{1,2})?$/.test(value)) return Number(value)
  // An input that was left empty says that there is no number, or no choice.
  if (value === '' && !inList && types.some((type) => type === 'integer' || type === 'number' || type === 'boolean'))
    return types.includes('null') ? null : undefined
  return types.includes('boolean') ? (BOOLEANS.get(value) ?? value) : value
}
