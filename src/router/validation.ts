import { andThen, type MaybePromise } from '../base/async/thenable.ts'
import { KilonovaError } from '../base/error.ts'
import { isPlainObject } from '../base/json.ts'
import { checkOptions } from '../base/options.ts'
import { isStandardSchema, type StandardSchema, validate } from '../base/standard-schema.ts'
import { unparsedBodies } from '../http/bodies/body.ts'
import { json } from '../http/replies/basic.ts'
import type { Req } from '../http/request/req.ts'
import { validateFields } from './field-validation.ts'
import { fromJsonSchema } from './json-schema.ts'

/** A Standard Schema, or a plain JSON Schema document. */
export type RouteSchema = StandardSchema | Readonly<Record<string, unknown>>

/** Validates a route's input before its action runs, and puts the route in the OpenAPI document. */
export interface RouteOptions {
  params?: RouteSchema
  query?: RouteSchema
  body?: RouteSchema
  /** By status: the schema of the JSON that is sent, or a description. They describe replies, and are not enforced. */
  replies?: Readonly<Record<number, RouteSchema | string>>
  summary?: string
  description?: string
  tags?: readonly string[]
  operationId?: string
}

/** The type that an action sees for one part of its request. */
export type Validated<Options, Part extends string, Unchecked, ByJsonSchema> = Options extends {
  [K in Part]: infer Schema
}
  ? Schema extends StandardSchema
    ? NonNullable<Schema['~standard']['types']>['output']
    : ByJsonSchema
  : Unchecked

const PARTS = ['params', 'query', 'body'] as const
type Part = (typeof PARTS)[number]

export function checkRouteOptions(path: string, options: RouteOptions): RouteOptions {
  if (!isPlainObject(options))
    throw new KilonovaError('KN_BAD_ROUTE', `The options of "${path}" must be an object, followed by one action.`)
  checkOptions<RouteOptions>(`The route "${path}"`, options, [
    ...PARTS,
    'replies',
    'summary',
    'description',
    'tags',
    'operationId',
  ])
  for (const part of PARTS) {
    const schema = options[part]
    // { title: z.string() } would be a JSON Schema that accepts everything, and undefined is most likely a bad import.
    if (
      !(part in options) ||
      isStandardSchema(schema) ||
      (isPlainObject(schema) && !Object.values(schema).some(isStandardSchema))
    )
      continue
    throw new KilonovaError(
      'KN_BAD_ROUTE',
      `${part} of "${path}" must be one schema, such as z.object({ … }), or a JSON Schema document.`,
    )
  }
  return options
}

type Check = (value: unknown, isText: boolean) => ReturnType<typeof validate>

async function checkFor(schema: RouteSchema): Promise<Check> {
  if (isStandardSchema(schema))
    return (value, isText) => (isText ? validateFields(schema, value) : validate(schema, value))
  const { typed, text } = await fromJsonSchema(schema)
  return (value, isText) => validate(isText ? text : typed, value)
}

/** The action behind its schemas. All parts are checked, so that one answer lists every error. */
export async function validating(
  options: RouteOptions | undefined,
  action: (req: Req) => unknown,
): Promise<(req: Req) => unknown> {
  const checks: [Part, Check][] = []
  for (const part of PARTS) {
    const schema = options?.[part]
    if (schema) checks.push([part, await checkFor(schema)])
  }
  if (checks.length === 0) return action

  function step(req: Req, index: number, errors: Map<string, string[]> | undefined): MaybePromise<unknown> {
    const [part, check] = checks[index] ?? []
    if (!part || !check) return errors ? json({ errors: Object.fromEntries(errors) }, { status: 422 }) : action(req)
    const unparsed = part === 'body' ? unparsedBodies.get(req) : undefined
    // A schema whose fields are all optional would pass it, and the action would report success having changed nothing.
    if (unparsed && unparsed.body === req.body) throw unparsed.refusal()
    return andThen(check(req[part], part !== 'body' || req.formList !== undefined), (result) => {
      if (result.ok) {
        // A schema may cover only some of the path's parameters, and the rest must stay.
        Object.assign(req, { [part]: part === 'params' ? { ...req.params, ...Object(result.value) } : result.value })
        return step(req, index + 1, errors)
      }
      const all = errors ?? new Map<string, string[]>()
      for (const [name, messages] of Object.entries(result.error))
        all.set(name, [...(all.get(name) ?? []), ...messages])
      return step(req, index + 1, all)
    })
  }
  return (req) => step(req, 0, undefined)
}
