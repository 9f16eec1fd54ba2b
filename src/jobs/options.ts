import { KilonovaError } from '../base/error.ts'
import { isPlainObject } from '../base/json.ts'
import type { Logger } from '../base/logger.ts'
import { checkOptions, wholeNumber } from '../base/options.ts'
import { reveal, Secret } from '../base/secrets/secret.ts'
import { DAY_MS } from '../base/time/calendar.ts'
import { declareDestination } from '../contracts/destinations.ts'
import type { Repo } from '../data/repo/repo.ts'
import { writeArgs } from './args.ts'
import { type NextSlot, slotsOf } from './cron.ts'
import { checkName, type Definition, definitionOf, integer, type Job } from './job.ts'

type ScheduleEntry<Args> = {
  /** Five fields, from the minute to the weekday, or six with seconds first. */
  cron: string
  /** Default `UTC`, whatever the machine's. */
  timeZone?: string | undefined
  job: Job<Args>
} & (undefined extends Args ? { args?: NoInfer<Args> } : { args: NoInfer<Args> })

export interface JobsOptions<Scheduled extends readonly unknown[] = readonly unknown[]> {
  repo: Repo
  /** Every job that is enqueued or run here. */
  jobs: readonly Job[]
  /** How many of each queue's jobs this process runs at once, which may be 0. Default: 10 of each. */
  queues?: Readonly<Record<string, number>> | undefined
  schedule?: { readonly [K in keyof Scheduled]: ScheduleEntry<Scheduled[K]> } | undefined
  /** How long after its process has died or frozen a job is run again. Default 30 s. */
  leaseMs?: number | undefined
  /** How often to look for work of which no word came. Default 1 s. */
  pollMs?: number | undefined
  /** How long `stop` lets jobs finish before it hands them back. Default 10 s. */
  stopMs?: number | undefined
  /** How long jobs that are done or cancelled are kept. Default: a day. */
  keepDoneMs?: number | undefined
  /** How long failed jobs are kept. Default: for ever. */
  keepFailedMs?: number | undefined
  /** A direct URL for LISTEN, which does not work through PgBouncer in transaction mode. */
  listenUrl?: string | Secret | undefined
  /** Default: the app's, else the repo's. */
  logger?: Logger | undefined
}

export interface Schedule {
  /** The same in every process that has this entry. */
  readonly key: string
  readonly definition: Definition
  readonly args: unknown
  readonly next: NextSlot
}

export interface JobsSettings {
  readonly definitions: Map<string, Definition>
  readonly queues: Map<string, number>
  /** Whether `queues` was given as `{}`. */
  readonly runsNothing: boolean
  readonly schedules: readonly Schedule[]
  readonly leaseMs: number
  readonly pollMs: number
  readonly stopMs: number
  readonly keepDoneMs: number
  readonly keepFailedMs: number
  readonly listenUrl: Secret | undefined
}

function refuse(message: string): never {
  throw new KilonovaError('KN_BAD_OPTION', message)
}

export function addDefinition({ definitions }: Pick<JobsSettings, 'definitions'>, given: Job): void {
  const definition = definitionOf(given)
  const { name } = definition
  if ((definitions.get(name) ?? definition) !== definition) refuse(`Two jobs are called "${name}". Rename one.`)
  definitions.set(name, definition)
}

/** The definition of a job that `createJobs` was given. */
export function knownJob({ definitions }: Pick<JobsSettings, 'definitions'>, given: Job): Definition {
  const definition = definitionOf(given)
  if (definitions.get(definition.name) === definition) return definition
  return refuse(`Nothing would run "${definition.name}". List it in createJobs({ jobs }).`)
}

function resolveQueues(given: JobsOptions['queues'], definitions: Iterable<Definition>): Map<string, number> {
  if (given !== undefined && !isPlainObject(given)) refuse('queues has a number for each name: { default: 10 }.')
  const queues = new Map(
    Object.entries(given ?? {}).map(([name, limit]) => [
      checkName("A queue's name", name),
      integer(`queues.${name}`, limit, 0),
    ]),
  )
  const isListed = queues.size > 0
  for (const { name, queue } of definitions) {
    if (queues.has(queue)) continue
    if (isListed)
      refuse(`"${name}" is in the queue "${queue}", which queues lacks. Add it, with 0 if another process runs it.`)
    queues.set(queue, given ? 0 : 10)
  }
  return queues
}

const inKeyOrder = (_key: string, value: unknown) =>
  isPlainObject(value) ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1))) : value

function resolveSchedule(entry: ScheduleEntry<unknown>, settings: Pick<JobsSettings, 'definitions'>): Schedule {
  checkOptions('An entry of schedule', entry, ['cron', 'timeZone', 'job', 'args'])
  const { cron, timeZone = 'UTC', args } = entry
  const definition = knownJob(settings, entry.job)
  const next = slotsOf(cron, timeZone)
  const key = JSON.stringify([
    definition.name,
    cron.trim().split(/\s+/).join(' '),
    timeZone,
    writeArgs(definition, args) && JSON.stringify(args, inKeyOrder),
  ])
  return { key, definition, args, next }
}

/** Past this a time is as good as for ever, and soon out of PostgreSQL's range. */
const FOR_EVER = 1000 * 365 * DAY_MS

const keeping = (name: string, ms: number) => (ms >= FOR_EVER ? FOR_EVER : wholeNumber(name, ms, 0))

export function resolveJobsSettings(options: JobsOptions): JobsSettings {
  checkOptions('createJobs()', options, [
    'repo',
    'jobs',
    'queues',
    'schedule',
    'leaseMs',
    'pollMs',
    'stopMs',
    'keepDoneMs',
    'keepFailedMs',
    'listenUrl',
    'logger',
  ])
  const { jobs, schedule = [], leaseMs = 30_000, pollMs = 1000, stopMs = 10_000, listenUrl } = options
  if (!Array.isArray(jobs) || !Array.isArray(schedule)) refuse('createJobs() takes jobs and schedule as lists.')
  const definitions = new Map<string, Definition>()
  for (const each of jobs) addDefinition({ definitions }, each)
  const schedules = schedule.map((entry) => resolveSchedule(entry, { definitions }))
  const twin = schedules.find(({ key }, index) => schedules.findIndex((other) => other.key === key) < index)
  if (twin) refuse(`schedule has the same entry for "${twin.definition.name}" twice.`)
  if (listenUrl) declareDestination(reveal(listenUrl))
  return {
    definitions,
    queues: resolveQueues(options.queues, definitions.values()),
    runsNothing: options.queues !== undefined && Object.keys(options.queues).length === 0,
    schedules,
    leaseMs: integer('leaseMs', leaseMs, 100),
    pollMs: integer('pollMs', pollMs, 10),
    stopMs: integer('stopMs', stopMs, 0),
    keepDoneMs: keeping('keepDoneMs', options.keepDoneMs ?? DAY_MS),
    keepFailedMs: keeping('keepFailedMs', options.keepFailedMs ?? FOR_EVER),
    listenUrl: listenUrl ? new Secret(reveal(listenUrl)) : undefined,
  }
}
