import { KilonovaError } from '../base/error.ts'
import type { Logger } from '../base/logger.ts'
import type { Result } from '../base/result.ts'
import type { Depth, JobObserver } from '../contracts/job-observer.ts'
import { joinApp, type Service, type ServiceContext } from '../contracts/service.ts'
import { writeAllArgs } from './args.ts'
import { Database, outsideTransaction } from './database.ts'
import { type Drained, drain } from './drain.ts'
import { type Enqueued, type EnqueueOptions, enqueue } from './enqueue.ts'
import type { Job } from './job.ts'
import type { News } from './news.ts'
import { addDefinition, type JobsOptions, type JobsSettings, knownJob, resolveJobsSettings } from './options.ts'
import {
  cancelJob,
  depthsOf,
  getJob,
  type JobFilter,
  type JobRecord,
  listJobs,
  type Refused,
  retryJob,
} from './records.ts'
import { Worker } from './worker.ts'

/** Each saved file restarts the app, and `kilonova dev` does not wait long. */
const DEVELOPMENT_STOP_MS = 1000

type Given<Args> = undefined extends Args
  ? [args?: Args, options?: EnqueueOptions<Args>]
  : [args: Args, options?: EnqueueOptions<Args>]

/** Enqueues jobs in a repo's database, and runs them between `start` and `stop`. */
export class Jobs implements Service {
  readonly #database: Database
  readonly #settings: JobsSettings
  readonly #logger: Logger | undefined
  /** Those who run jobs of their own through this, such as a mailer. They start before it, and stop after it. */
  readonly #guests: Service[] = []
  #app: ServiceContext | undefined
  #observer: JobObserver | undefined
  #unwatch: (() => void) | undefined
  #worker: Worker | undefined
  /** Starts and stops take turns. */
  #turn: Promise<unknown> = Promise.resolve()

  /** @internal */
  constructor(options: JobsOptions) {
    this.#settings = resolveJobsSettings(options)
    this.#database = new Database(options.repo)
    this.#logger = options.logger
  }

  /** Stores a job. Inside a transaction it is part of that, and cannot run before the commit. */
  async enqueue<Args>(job: Job<Args>, ...[args, options]: Given<NoInfer<Args>>): Promise<Enqueued> {
    return (await this.enqueueAll(job, [args as Args], options))[0] as Enqueued
  }

  /** Stores a job for each item, all or none. */
  enqueueAll<Args>(
    job: Job<Args>,
    list: readonly NoInfer<Args>[],
    options: EnqueueOptions<NoInfer<Args>> = {},
  ): Promise<Enqueued[]> {
    return this.write(async () => {
      const definition = knownJob(this.#settings, job)
      const { enqueued, news } = await enqueue(
        this.#database.query,
        definition,
        list,
        options,
        this.#observer?.origin(),
      )
      this.#tell(news)
      return enqueued
    })
  }

  get(id: number | string): Promise<JobRecord | null> {
    return getJob(this.#database.query, id)
  }

  /** The newest first. */
  list(filter: JobFilter = {}): Promise<JobRecord[]> {
    return listJobs(this.#database.query, filter)
  }

  /** Makes a scheduled, failed or cancelled job due now. One that has no attempts left gets one more. */
  retry(id: number | string): Promise<Result<JobRecord, Refused>> {
    return this.write(async () => {
      const result = await retryJob(this.#database, id)
      if (result.ok) this.#tell(`due ${result.value.queue}`)
      return result
    })
  }

  /** Ends a job that is not done. If it is running, in any process, its signal aborts. */
  cancel(id: number | string): Promise<Result<JobRecord, Refused>> {
    return this.write(async () => {
      const result = await cancelJob(this.#database.query, id)
      if (result.ok) this.#tell('cancelled')
      return result
    })
  }

  /** For tests: runs every job that is due, and those that they enqueue. It needs no `start`. */
  async drain(): Promise<Drained> {
    const { query, gateway } = this.#database
    if (gateway.scope?.depth && gateway.scope.state === 'open')
      throw new KilonovaError('KN_TRANSACTION', 'Jobs run after the commit. Call drain() outside the transaction.')
    const host = { query, settings: this.#settings, log: this.#log, observer: this.#observer }
    return outsideTransaction(() => drain(host, this.#worker))
  }

  /** Begins to run jobs and schedules. An app that lists this in `services` does so itself. */
  start(context?: ServiceContext): Promise<void> {
    return this.#inTurn(async () => {
      if (this.#worker) return
      this.#app = context ?? this.#app
      this.#observer = context?.jobObserver
      for (const { definition, args } of this.#settings.schedules) await writeAllArgs(definition, [args])
      try {
        for (const guest of this.#guests) await guest.start(context as ServiceContext)
        this.#worker = new Worker(this.#database, this.#settings, this.#log, this.#observer)
        await this.#worker.start()
      } catch (error) {
        await this.#stop()
        throw error
      }
      this.#unwatch = this.#observer?.watch(() => this.depths())
    })
  }

  /** Takes no more jobs, lets those that run finish for `stopMs`, and hands back the rest. */
  stop(): Promise<void> {
    return this.#inTurn(() => this.#stop())
  }

  /** @internal */
  depths(): Promise<Depth[]> {
    return depthsOf(this.#database.query, this.#settings.queues.keys())
  }

  /** @internal As with the repo's own writes, the commit waits for it, and its failure is the transaction's. */
  write<T>(work: () => Promise<T>): Promise<T> {
    return this.#database.gateway.scope?.track(work()) ?? work()
  }

  /** @internal Adds a job after the fact. Its queue gets `limit`, unless the options have said otherwise. */
  host(guest: Service, job: Job, limit: number): void {
    if (this.#worker) throw new KilonovaError('KN_BAD_OPTION', `"${job.name}" must be added before jobs are started.`)
    const { queues, runsNothing } = this.#settings
    addDefinition(this.#settings, job)
    if (!queues.has(job.queue)) queues.set(job.queue, runsNothing ? 0 : limit)
    this.#guests.push(guest)
    if (this.#app) guest[joinApp]?.(this.#app)
  }

  /** @internal */
  [joinApp](context: ServiceContext): void {
    this.#app = context
    for (const guest of this.#guests) guest[joinApp]?.(context)
  }

  get #log(): Logger {
    return this.#logger ?? this.#app?.log ?? this.#database.gateway.settings.log
  }

  async #stop(): Promise<void> {
    this.#unwatch?.()
    const { stopMs } = this.#settings
    await this.#worker?.stop(this.#app?.environment === 'development' ? Math.min(stopMs, DEVELOPMENT_STOP_MS) : stopMs)
    this.#worker = this.#observer = this.#unwatch = undefined
    for (const guest of this.#guests) await guest.stop()
  }

  #inTurn(work: () => Promise<void>): Promise<void> {
    const result = outsideTransaction(() => this.#turn.then(work))
    this.#turn = result.catch(() => {})
    return result
  }

  #tell(news: News): void {
    if (this.#worker) this.#database.repo.afterCommit(() => this.#worker?.hear(news))
  }
}

/** Nothing connects or runs until it is used. */
export function createJobs<const Scheduled extends readonly unknown[] = []>(options: JobsOptions<Scheduled>): Jobs {
  return new Jobs(options as never) // Each entry's arguments were checked against its own job.
}
