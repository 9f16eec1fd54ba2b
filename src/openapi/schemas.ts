import { KilonovaError, messageOf } from '../base/error.ts'
import { isPlainObject } from '../base/json.ts'
import { loadPeer } from '../base/project/optional-peer.ts'
import { isStandardSchema } from '../base/standard-schema.ts'
import type { RouteSchema } from '../router/validation.ts'

export type JsonSchema = Record<string, unknown>

/** What a client sends is a schema's input, and what it gets is its output. */
type Side = 'input' | 'output'

interface Convertible {
  vendor?: string
  jsonSchema?: Record<Side, (options: object) => JsonSchema>
}

/** JSON has no dates or bigints: `json()` sends both as text. Whatever else cannot be described is left open. */
function describeForZod({
  zodSchema,
  jsonSchema,
}: {
  zodSchema: { _zod: { def: { type: string } } }
  jsonSchema: JsonSchema
}): void {
  const { type } = zodSchema._zod.def
  if (type === 'date') Object.assign(jsonSchema, { type: 'string', format: 'date-time' })
  if (type === 'bigint') Object.assign(jsonSchema, { type: 'string', pattern: '^-?\\d+$' })
}

async function convert(schema: RouteSchema, side: Side): Promise<JsonSchema> {
  if (!isStandardSchema(schema)) return schema
  const { vendor, jsonSchema } = schema['~standard'] as Convertible // The optional Standard JSON Schema interface.
  const target = 'draft-2020-12'
  if (jsonSchema)
    return jsonSchema[side]({
      target,
      libraryOptions: vendor === 'zod' ? { unrepresentable: 'any', override: describeForZod } : undefined,
    })
  if (vendor !== 'valibot') throw new Error(`${vendor} does not implement Standard JSON Schema.`)
  const { toJsonSchema } = await loadPeer(
    '@valibot/to-json-schema',
    'OpenAPI from Valibot schemas',
    () => import('@valibot/to-json-schema'),
  )
  return { ...toJsonSchema(schema as never, { target, typeMode: side, errorMode: 'ignore' }) }
}

/** Gathers the schemas that others refer to. A reference inside a document is relative to the whole of it, so each is moved here. */
export class Components {
  readonly schemas: Record<string, JsonSchema> = {}

  async describe(schema: RouteSchema, side: Side, name: string): Promise<JsonSchema> {
    const converted = await convert(schema, side).catch((cause) => {
      throw cause instanceof KilonovaError
        ? cause
        : new KilonovaError('KN_BAD_ROUTE', `${name} cannot be described for OpenAPI: ${messageOf(cause)}`, { cause })
    })
    const { $schema: _dialect, $id: _id, $defs, definitions, ...root } = converted
    const home = name.replace(/[^\w.-]/g, '_')
    const homeOf = (inner: string) => `${home}_${inner.replace(/[^\w.-]/g, '_')}`
    let isRecursive = false
    const rebase = (key: string, value: unknown) => {
      if (key !== '$ref' || typeof value !== 'string' || !value.startsWith('#')) return value
      const [, inner, rest] = /^#\/(?:\$defs|definitions)\/([^/]+)(.*)/.exec(value) ?? []
      isRecursive ||= inner === undefined
      return `#/components/schemas/${inner === undefined ? home + value.slice(1) : homeOf(inner) + rest}`
    }
    const moved = (part: unknown): JsonSchema => JSON.parse(JSON.stringify(part, rebase))
    for (const [inner, part] of Object.entries({ ...Object($defs), ...Object(definitions) }))
      this.schemas[homeOf(inner)] = moved(part)
    const described = moved(root)
    if (isRecursive) this.schemas[home] = described
    return described
  }

  /** The schema itself, if this is only a reference to it. */
  resolve(schema: JsonSchema): JsonSchema {
    const target =
      typeof schema.$ref === 'string' ? this.schemas[schema.$ref.replace('#/components/schemas/', '')] : undefined
    return isPlainObject(target) ? target : schema
  }
}
