import { STATUS_CODES } from 'node:http'
import { isStandardSchema, validate } from '../base/standard-schema.ts'
import type { FlatRoute } from '../router/flatten.ts'
import type { OpenApiOptions } from '../router/open-api.ts'
import type { RouteOptions, RouteSchema } from '../router/validation.ts'
import { Components, type JsonSchema } from './schemas.ts'

const METHODS = ['get', 'put', 'post', 'delete', 'options', 'head', 'patch', 'trace']

const VALIDATION_ERRORS = {
  type: 'object',
  required: ['errors'],
  properties: { errors: { type: 'object', additionalProperties: { type: 'array', items: { type: 'string' } } } },
}

const asJson = (schema: JsonSchema) => ({ 'application/json': { schema } })

/** OpenAPI has no wildcard, so the rest of a path appears as a parameter called `rest`. */
const templateOf = (path: string) => path.replace(/(?<=\/):(\w+)/g, '{$1}').replace(/\*$/, '{rest}')

async function propertiesOf(components: Components, schema: RouteSchema | undefined, name: string) {
  const whole = schema ? components.resolve(await components.describe(schema, 'input', name)) : {}
  const resolved = (list: unknown) => (Array.isArray(list) ? list.map((part) => components.resolve(part)) : [])
  const parts = [whole, ...resolved(whole.allOf)]
  const properties: Record<string, JsonSchema> = Object.assign({}, ...parts.map((part) => part.properties))
  // OpenAPI describes each parameter alone, so those of a union are optional, and take what any member takes.
  const choices = [...resolved(whole.anyOf), ...resolved(whole.oneOf)].map((part) => Object(part.properties))
  for (const key of new Set(choices.flatMap(Object.keys)))
    properties[key] ??= { anyOf: choices.flatMap((choice) => choice[key] ?? []) }
  return { properties, required: parts.flatMap((part) => part.required ?? []) }
}

async function isRequired(body: RouteSchema): Promise<boolean> {
  return !isStandardSchema(body) || !(await validate(body, undefined)).ok
}

async function parametersOf(
  components: Components,
  { pattern }: FlatRoute,
  template: string,
  options: RouteOptions,
  id: string,
): Promise<object[]> {
  const path = await propertiesOf(components, options.params, `${id}_params`)
  const query = await propertiesOf(components, options.query, `${id}_query`)
  return [
    ...pattern.flatMap((segment, index) => {
      if (segment.kind === 'static') return []
      const key = segment.kind === 'param' ? segment.name : '*'
      return {
        name: template.split('/')[index + 1]?.slice(1, -1),
        in: 'path',
        required: true,
        schema: Object.hasOwn(path.properties, key) ? path.properties[key] : { type: 'string' },
      }
    }),
    ...Object.entries(query.properties).map(([name, schema]) => ({
      name,
      in: 'query',
      required: query.required.includes(name),
      schema,
    })),
  ]
}

async function responsesOf(
  components: Components,
  { replies = {}, params, query, body }: RouteOptions,
  id: string,
): Promise<object> {
  const responses: Record<string, object> =
    Object.keys(replies).length === 0 ? { default: { description: 'Not described' } } : {}
  if (params || query || body)
    responses[422] = {
      description: 'The input is not valid',
      content: asJson({ $ref: '#/components/schemas/ValidationErrors' }),
    }
  for (const [code, reply] of Object.entries(replies)) {
    responses[code] =
      typeof reply === 'string'
        ? { description: reply }
        : {
            description: STATUS_CODES[code] ?? code,
            content: asJson(await components.describe(reply, 'output', `${id}_${code}`)),
          }
  }
  return responses
}

/** The OpenAPI 3.1 document for the routes that have options. */
export async function openApiDocument(
  routes: Iterable<FlatRoute>,
  { servers, securitySchemes, ...info }: OpenApiOptions,
): Promise<object> {
  const components = new Components()
  const paths: Record<string, Record<string, object>> = {}
  const ids = new Set<string>()
  const templates = new Map<string, string>()
  for (const route of routes) {
    const { options } = route.source
    const method = route.method.toLowerCase()
    if (!options || !METHODS.includes(method)) continue
    const { controller, action } = route.origin
    const wanted =
      options.operationId ?? (controller ? `${controller}_${action}` : `${method}${route.path.replace(/\W+/g, '_')}`)
    let id = wanted
    for (let count = 2; ids.has(id); count++) id = `${wanted}_${count}`
    ids.add(id)
    const { summary, description, tags = controller ? [controller] : undefined, body } = options
    // Paths that differ only in their parameters' names are one path to OpenAPI.
    const shape = route.path.replace(/(?<=\/):\w+/g, ':')
    const template = templates.get(shape) ?? templateOf(route.path)
    templates.set(shape, template)
    paths[template] = {
      ...paths[template],
      [method]: {
        operationId: id,
        summary,
        description,
        tags,
        security:
          securitySchemes && route.scope.security.length > 0
            ? Object.keys(securitySchemes).map((name) => ({ [name]: [] }))
            : undefined,
        parameters: await parametersOf(components, route, template, options, id),
        requestBody: body && {
          required: await isRequired(body),
          content: asJson(await components.describe(body, 'input', `${id}_body`)),
        },
        responses: {
          ...(route.scope.security.length > 0 && { 401: { description: 'Not authenticated' } }),
          ...(await responsesOf(components, options, id)),
        },
      },
    }
  }
  return {
    openapi: '3.1.0',
    info,
    servers,
    paths,
    components: { schemas: { ValidationErrors: VALIDATION_ERRORS, ...components.schemas }, securitySchemes },
  }
}
