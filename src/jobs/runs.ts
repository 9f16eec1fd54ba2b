// The jobs that one worker holds: it runs them, keeps their leases, and records how they ended.
import type { Logger } from '../base/logger.ts'
import type { JobObserver } from '../contracts/job-observer.ts'
import { Attempt, type Surroundings } from './attempt.ts'
import type { Query } from './database.ts'
import type { Definition } from './job.ts'
import { heartbeatMs } from './lapses.ts'
import { type Claim, claim, renew, type Setback, setBack, succeed } from './leases.ts'
import type { JobsSettings } from './options.ts'
import { Pump } from './pump.ts'

export interface Host {
  readonly query: Query
  readonly settings: JobsSettings
  readonly log: Logger
  readonly observer: JobObserver | undefined
  /** A statement in the background has failed. It will be sent again. */
  failed(error: unknown): void
}

interface Listeners {
  ended(claim: Claim, setback: Setback | undefined): void
  recorded?(claims: readonly Claim[], hadSetbacks: boolean): void
}

type Ended = readonly [Attempt, Setback | undefined]

export class Runs {
  readonly #host: Host
  readonly #listeners: Listeners
  readonly #around: Surroundings
  /** From their claim until their end is recorded. */
  readonly #held = new Set<Attempt>()
  readonly #lost = new WeakSet<Attempt>()
  readonly #heartbeat: Pump
  readonly #recorder: Pump
  readonly #timer: NodeJS.Timeout
  #unrecorded: Ended[] = []
  #running = 0
  #waiting: (() => void)[] = []
  #isClosed = false

  constructor(host: Host, listeners: Listeners) {
    this.#host = host
    this.#listeners = listeners
    this.#around = {
      log: host.log,
      observer: host.observer,
      ended: (attempt, setback) => this.#ended(attempt, setback),
    }
    this.#heartbeat = new Pump(() => this.#renew(), host.failed)
    this.#recorder = new Pump(() => this.#record(), host.failed)
    this.#timer = setInterval(() => this.beat(), heartbeatMs(host.settings.leaseMs))
  }

  get ids(): number[] {
    return Array.from(this.#held, ({ claim }) => claim.id)
  }

  /** Claims up to `limit` of a queue's jobs. */
  claim(queue: string, limit: number): Promise<Claim[]> {
    const { query, settings } = this.#host
    const names = [...settings.definitions.keys()]
    return claim(query, queue, names, limit, settings.leaseMs)
  }

  /** Runs the jobs, or hands them back at once. */
  take(claims: readonly Claim[], shouldRun: boolean): void {
    this.#running += claims.length
    for (const each of claims) {
      const attempt = new Attempt(each, this.#host.settings.definitions.get(each.name) as Definition, this.#around)
      this.#held.add(attempt)
      if (shouldRun) attempt.start()
      else attempt.handBack()
    }
  }

  /** Renews the leases now, which also finds the jobs that were cancelled. */
  beat(): void {
    if (this.#held.size > 0) this.#heartbeat.wake()
    this.recordAgain()
  }

  recordAgain(): void {
    if (this.#unrecorded.length > 0 && !this.#isClosed) this.#recorder.wake()
  }

  /** Resolves when no job is running, or after `limitMs`. */
  async finished(limitMs?: number): Promise<void> {
    if (this.#running === 0) return
    let timer: NodeJS.Timeout | undefined
    await new Promise<void>((resolve) => {
      this.#waiting.push(resolve)
      if (limitMs !== undefined) timer = setTimeout(resolve, limitMs)
    })
    clearTimeout(timer)
  }

  /** Resolves once there has been a try at recording every end so far. */
  async recorded(): Promise<void> {
    this.recordAgain()
    await this.#recorder.idle
  }

  /** Lets jobs finish for `graceMs`, and hands back the rest once they have had a moment to clean up. */
  async close(graceMs: number): Promise<void> {
    await this.finished(graceMs)
    const left = [...this.#held].filter(({ isRunning }) => isRunning)
    for (const attempt of left) attempt.interrupt('The process is stopping. The job will run again.')
    await this.finished(1000)
    for (const attempt of left) attempt.handBack()
    if (left.length > 0)
      this.#host.log.warn({ count: left.length }, 'Jobs were still running (stopMs), and were handed back')
    clearInterval(this.#timer)
    await this.recorded()
    this.#isClosed = true
    await this.#heartbeat.idle
  }

  #ended(attempt: Attempt, setback: Setback | undefined): void {
    this.#unrecorded.push([attempt, setback])
    this.#recorder.wake()
    this.#listeners.ended(attempt.claim, setback)
    if (--this.#running === 0) for (const resolve of this.#waiting.splice(0)) resolve()
  }

  async #renew(): Promise<void> {
    const asked = [...this.#held]
    if (asked.length === 0) return
    const rows = await renew(
      this.#host.query,
      asked.map(({ claim }) => claim),
      this.#host.settings.leaseMs,
    )
    const kept = new Set(rows.map(({ id, lease }) => `${id} ${lease}`))
    for (const attempt of asked) {
      if (!attempt.isRunning || this.#lost.has(attempt) || kept.has(`${attempt.claim.id} ${attempt.claim.lease}`))
        continue
      this.#lost.add(attempt)
      attempt.log.warn('A running job was cancelled, or has lost its lease')
      attempt.interrupt('The job was cancelled, or its lease lapsed.')
    }
  }

  /** What cannot be recorded now stays held, for the next try. */
  async #record(): Promise<void> {
    const { query, settings, log } = this.#host
    const batch = this.#unrecorded.splice(0)
    const open = batch.filter(([attempt]) => !this.#lost.has(attempt))
    const done = open.filter(([, setback]) => !setback).map(([{ claim }]) => claim)
    const setbacks = open.flatMap(([{ claim }, setback]) => (setback ? [[claim, setback] as const] : []))
    let late = open.length
    try {
      if (done.length > 0) late -= await succeed(query, done, settings.keepDoneMs > 0)
      if (setbacks.length > 0) late -= await setBack(query, setbacks)
    } catch (error) {
      this.#unrecorded = batch.concat(this.#unrecorded)
      throw error
    }
    if (late > 0)
      log.warn(
        { count: late },
        'Jobs ended after they were cancelled or had lost their lease, so that was not recorded',
      )
    for (const [attempt] of batch) this.#held.delete(attempt)
    this.#listeners.recorded?.(
      batch.map(([{ claim }]) => claim),
      setbacks.length > 0,
    )
  }
}
