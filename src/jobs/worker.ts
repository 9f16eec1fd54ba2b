// Keeps each queue's slots filled, and looks after the clock: due jobs, lapsed leases, schedules and pruning.
import { AsyncResource } from 'node:async_hooks'
import { codeOf } from '../base/error.ts'
import type { Logger } from '../base/logger.ts'
import type { JobObserver } from '../contracts/job-observer.ts'
import type { Database, Line } from './database.ts'
import { heartbeatMs, Suspects } from './lapses.ts'
import { advance, BATCH, type Claim } from './leases.ts'
import { type Listener, listener } from './news.ts'
import type { JobsSettings } from './options.ts'
import { Pump } from './pump.ts'
import { type Host, Runs } from './runs.ts'
import { Scheduler } from './scheduler.ts'
import { prune, vacuum, warnOfStrangers } from './upkeep.ts'

const UPKEEP_MS = 60_000
/** However often it hears that a job will soon be due, it asks the database no more often than this. */
const MIN_TICK_MS = 20

interface Queue {
  readonly limit: number
  readonly pump: Pump
  running: number
  /** Running, or ended and not yet recorded. */
  held: number
  /** Whether a claim might find something. */
  mayHaveJobs: boolean
}

export class Worker {
  readonly runs: Runs
  /** It acts where the worker was started, outside the transaction, request and trace of whoever calls it. */
  readonly hear: (news: string) => void = AsyncResource.bind((news: string) => this.#hear(news))
  readonly #database: Database
  readonly #line: Line
  readonly #host: Host
  readonly #scheduler: Scheduler
  readonly #suspects: Suspects
  readonly #queues = new Map<string, Queue>()
  readonly #strangers = new Set<string>()
  readonly #ticks: Pump
  readonly #upkeep: Pump
  readonly #listening: Pump
  #listener: Listener | undefined
  #timer: NodeJS.Timeout | undefined
  #tickAt = Infinity
  #pollAt = 0
  #upkeepAt = 0
  #complainedAt = -Infinity
  /** Rows changed since the last vacuum. */
  #changes = 0
  #claimed = 0
  #isStopping = false

  constructor(database: Database, settings: JobsSettings, log: Logger, observer: JobObserver | undefined) {
    const failed = (error: unknown) => this.#complain(error)
    this.#database = database
    this.#line = database.open()
    this.#host = { query: this.#line.query, settings, log, observer, failed }
    this.#scheduler = new Scheduler(this.#host)
    this.#suspects = new Suspects(settings.leaseMs)
    this.runs = new Runs(this.#host, {
      ended: ({ queue }) => this.#free(queue, 'running'),
      recorded: (claims, hadSetbacks) => this.#recorded(claims, hadSetbacks),
    })
    this.#ticks = new Pump(() => this.#tick(), failed)
    this.#upkeep = new Pump(() => this.#tidy(), failed)
    this.#listening = new Pump(
      async () => (await this.#listener?.ensure()) && this.#poll(),
      (error) => this.#isStopping || failed(error),
    )
    for (const [name, limit] of settings.queues) {
      const pump = new Pump(() => this.#fill(name, queue), failed)
      const queue: Queue = { limit, pump, running: 0, held: 0, mayHaveJobs: false }
      if (limit > 0) this.#queues.set(name, queue)
    }
  }

  /** A database that is away is no reason not to start. */
  async start(): Promise<void> {
    const { url, prepare } = this.#database.gateway.settings
    // Without prepared statements the server is likely a pooler, through which nothing would be heard.
    const listenUrl = url && (this.#host.settings.listenUrl ?? (prepare ? url : undefined))
    if (listenUrl && this.#queues.size > 0) this.#listener = await listener(listenUrl, this.hear)
    try {
      await this.#listener?.ensure()
      await this.#tick()
    } catch (error) {
      if (codeOf(error) !== 'KN_UNAVAILABLE' && codeOf(error) !== 'KN_TIMEOUT') throw error
      this.#complain(error)
      this.#tickIn(0)
    }
  }

  /** How many jobs it has claimed, once those have all ended. */
  async settled(): Promise<number> {
    await this.#claimsAnswered()
    const claimed = this.#claimed
    await this.runs.finished()
    await this.runs.recorded()
    return claimed
  }

  async stop(stopMs: number): Promise<void> {
    this.#isStopping = true
    clearTimeout(this.#timer)
    await this.#claimsAnswered()
    await this.runs.close(stopMs)
    await Promise.all([this.#ticks.idle, this.#upkeep.idle, this.#listener?.close()])
    await this.#line.close()
  }

  /** In a test's sandbox, jobs run only when it drains them. */
  get #isPaused(): boolean {
    return this.#isStopping || this.#database.isSandboxed
  }

  #claimsAnswered(): Promise<unknown> {
    return Promise.all(Array.from(this.#queues.values(), ({ pump }) => pump.idle))
  }

  #hear(news: string): void {
    if (news === 'cancelled') this.runs.beat()
    else if (news === 'soon') this.#tickIn(MIN_TICK_MS)
    else this.#wake(this.#queues.get(news.slice('due '.length)))
  }

  #wake(queue: Queue | undefined): void {
    if (!queue) return
    queue.mayHaveJobs = true
    queue.pump.wake()
  }

  #poll(): void {
    this.#pollAt = performance.now() + this.#host.settings.pollMs
    for (const queue of this.#queues.values()) this.#wake(queue)
  }

  #free(name: string, count: 'running' | 'held'): void {
    const queue = this.#queues.get(name) as Queue
    queue[count]--
    if (queue.mayHaveJobs) queue.pump.wake()
  }

  #recorded(claims: readonly Claim[], hadSetbacks: boolean): void {
    this.#changes += claims.length
    for (const { queue } of claims) this.#free(queue, 'held')
    if (hadSetbacks) this.#tickIn(MIN_TICK_MS)
  }

  /** The next jobs are claimed while the last are being recorded, but it gets no further ahead than that. */
  async #fill(name: string, queue: Queue): Promise<void> {
    const room = Math.min(queue.limit - queue.running, 2 * queue.limit - queue.held)
    if (room <= 0 || !queue.mayHaveJobs || this.#isPaused) return
    queue.mayHaveJobs = false
    const claims = await this.runs.claim(name, room)
    queue.mayHaveJobs ||= claims.length === room
    this.#claimed += claims.length
    queue.running += claims.length
    queue.held += claims.length
    this.runs.take(claims, !this.#isStopping)
  }

  #tickIn(ms: number): void {
    const at = performance.now() + ms
    if (this.#isStopping || at >= this.#tickAt) return
    this.#tickAt = at
    clearTimeout(this.#timer)
    this.#timer = setTimeout(() => {
      this.#tickAt = Infinity
      this.#ticks.wake()
    }, ms)
  }

  async #tick(): Promise<void> {
    const { query, settings, log } = this.#host
    // However seldom it polls, it has leases to watch and a connection to keep.
    this.#tickIn(Math.min(settings.pollMs, heartbeatMs(settings.leaseMs)))
    if (this.#isPaused) return
    this.#listening.wake()
    this.runs.recordAgain()
    const advancing = advance(query, settings.leaseMs, this.runs.ids, this.#suspects.ripe)
    advancing.catch(() => this.#suspects.saw([]))
    const { now, next, due, lapsed, silent } = await advancing
    this.#tickIn(Math.max(this.#suspects.saw(silent), MIN_TICK_MS))
    const answeredAt = performance.now()
    if (lapsed > 0) log.warn({ count: lapsed }, 'Jobs were taken back from a process that has gone silent')
    if (due + lapsed > 0 || answeredAt >= this.#pollAt) this.#poll()
    if (this.#scheduler.nextSlot <= now.getTime()) await this.#scheduler.fire(now.getTime()).finally(() => this.#poll())
    const wakeAt = Math.min(this.#scheduler.nextSlot, next?.getTime() ?? Infinity)
    const waitMs = Math.min(answeredAt + wakeAt + 1 - now.getTime(), this.#pollAt) - performance.now()
    this.#tickIn(Math.max(due, lapsed) === BATCH ? 0 : Math.max(waitMs, MIN_TICK_MS))
    if (answeredAt >= this.#upkeepAt || this.#needsVacuum(10 * BATCH)) this.#upkeep.wake()
  }

  #needsVacuum(changes: number): boolean {
    return !this.#database.gateway.settings.url && this.#changes >= changes
  }

  async #tidy(): Promise<void> {
    const { keepDoneMs, keepFailedMs } = this.#host.settings
    this.#upkeepAt = performance.now() + Math.min(UPKEEP_MS, keepDoneMs || UPKEEP_MS, keepFailedMs)
    for (let count = BATCH; count >= BATCH && !this.#isPaused; this.#changes += count) count = await prune(this.#host)
    if (this.#isPaused) return
    await warnOfStrangers(this.#host, this.#strangers)
    if (this.#queues.size > 0) await this.#scheduler.forgetOthers()
    if (!this.#needsVacuum(50) || this.#isPaused) return
    this.#changes = 0
    await vacuum(this.#host)
  }

  /** Every poll fails while the database is away, so the log gets one line in ten seconds. */
  #complain(err: unknown): void {
    this.#pollAt = 0 // It may have been a claim that failed.
    if (performance.now() - this.#complainedAt < 10_000) return
    this.#complainedAt = performance.now()
    this.#host.log.error({ err }, 'Jobs cannot use their tables, and will keep trying')
  }
}
