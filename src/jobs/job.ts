import { KilonovaError } from '../base/error.ts'
import type { Logger } from '../base/logger.ts'
import { checkOptions, wholeNumber } from '../base/options.ts'
import { isStandardSchema, type OutputOf, type StandardSchema } from '../base/standard-schema.ts'

/** What a job's function gets beside its arguments. */
export interface JobContext {
  /** The same in every attempt, so it can serve as an idempotency key. */
  readonly id: number
  /** From 1. */
  readonly attempt: number
  /** Aborts when the job times out, is cancelled or has lost its lease, and when its process must stop. */
  readonly signal: AbortSignal
  readonly log: Logger
  /** Fails the job for good, whatever attempts are left, and leaves the function by a throw. */
  readonly giveUp: (reason: string | Error) => never
}

interface JobOptions {
  /** Default `default`. */
  queue?: string | undefined
  /** How often it is tried in all. Default 10. */
  attempts?: number | undefined
  /** Lower numbers go first. Default 0. */
  priority?: number | undefined
  /** The limit for one attempt. Default: none. */
  timeoutMs?: number | undefined
  /** The pause after a failed attempt. Default: the attempt's number to the fourth power, in seconds. */
  backoffMs?: number | ((attempt: number) => number) | undefined
}

export interface Definition extends Readonly<JobOptions> {
  readonly name: string
  readonly queue: string
  readonly attempts: number
  readonly priority: number
  readonly schema: StandardSchema | undefined
  readonly run: (args: never, context: JobContext) => unknown
}

/** A kind of work, which is enqueued with `Args`. */
export interface Job<in Args = never> {
  readonly name: string
  readonly queue: string
  readonly '~takes'?: (args: Args) => void
}

const definitions = new WeakSet<object>()

export function definitionOf(given: Job): Definition {
  if (definitions.has(given)) return given as Definition
  throw new KilonovaError('KN_BAD_OPTION', 'Expected a job made by job().')
}

export function checkName(what: string, name: string): string {
  if (typeof name === 'string' && /^[^\p{Cc}\p{Cs}]{1,200}$/u.test(name)) return name
  throw new KilonovaError('KN_BAD_OPTION', `${what} is a line of 1 to 200 characters.`)
}

/** The most that an integer column holds, and the longest that a timer waits. */
const MAX_INTEGER = 2 ** 31 - 1

export function integer(name: string, value: number, least = -MAX_INTEGER): number {
  if (wholeNumber(name, value, least) <= MAX_INTEGER) return value
  throw new KilonovaError('KN_BAD_OPTION', `${name} must be at most ${MAX_INTEGER}, not ${value}.`)
}

type Run<Args> = (args: Args, context: JobContext) => unknown
type InputOf<Schema extends StandardSchema> = NonNullable<Schema['~standard']['types']>['input']

/**
 * Defines a job. It fails if `run` throws, or returns something whose `ok` is false. It may run more than once, so it must be
 * safe to repeat. Stored jobs find their code by `name`.
 */
export function job<Args = void>(name: string, run: Run<Args>): Job<Args>
export function job<Schema extends StandardSchema>(
  name: string,
  options: JobOptions & { schema: Schema },
  run: Run<OutputOf<Schema, never>>,
): Job<InputOf<Schema>>
export function job<Args = void>(name: string, options: JobOptions & { schema?: undefined }, run: Run<Args>): Job<Args>
export function job(
  name: string,
  ...rest: [Run<never>] | [JobOptions & { schema?: StandardSchema | undefined }, Run<never>]
): Job {
  const [options, run] = rest.length === 2 ? rest : [{}, rest[0]]
  checkOptions('job()', options, ['queue', 'attempts', 'priority', 'timeoutMs', 'backoffMs', 'schema'])
  const { queue = 'default', attempts = 10, priority = 0, timeoutMs, backoffMs, schema } = options
  if (typeof run !== 'function' || (schema !== undefined && !isStandardSchema(schema)))
    throw new KilonovaError(
      'KN_BAD_OPTION',
      'job() takes a name, options and a function. A schema is a Standard Schema.',
    )
  const definition: Definition = Object.freeze({
    name: checkName("A job's name", name),
    queue: checkName("A queue's name", queue),
    attempts: integer('attempts', attempts, 1),
    priority: integer('priority', priority),
    timeoutMs: timeoutMs === undefined ? undefined : integer('timeoutMs', timeoutMs, 1),
    backoffMs:
      backoffMs === undefined || typeof backoffMs === 'function' ? backoffMs : wholeNumber('backoffMs', backoffMs, 0),
    schema,
    run,
  })
  definitions.add(definition)
  return definition
}
