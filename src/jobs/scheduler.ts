// Turns a schedule's slots into jobs. A row holds each entry's next slot, and whoever moves it on enqueues the job.
import { createHash } from 'node:crypto'
import { Secret } from '../base/secrets/secret.ts'
import { sql } from '../data/sql/sql.ts'
import { writeArgs } from './args.ts'
import { fromNow } from './enqueue.ts'
import { announce } from './news.ts'
import type { Schedule } from './options.ts'
import type { Host } from './runs.ts'

const instant = (ms: number) => (ms === Infinity ? sql`'infinity'::timestamptz` : sql`${new Date(ms)}::timestamptz`)

const idOf = ({ key }: Schedule) => createHash('sha256').update(key).digest('base64url')

const LATE_MS = 2000
/** Longer than any deploy. */
const FORGET_AFTER_MS = 3_600_000

export class Scheduler {
  readonly #host: Host
  /** Each entry's next slot, as last seen. */
  readonly #slots: Map<Schedule, number>

  constructor(host: Host) {
    this.#host = host
    this.#slots = new Map(host.settings.schedules.map((schedule) => [schedule, 0]))
  }

  /** Forgets the entries that nobody has any more, so that one that is put back does not make up for that time. */
  async forgetOthers(): Promise<void> {
    const own = Array.from(this.#slots.keys(), idOf)
    const gone = await this.#host.query<{ name: string }>(
      ({ schedules }) =>
        sql`delete from ${schedules} where next_at < ${fromNow(-FORGET_AFTER_MS)} and key <> all(${own}::text[]) returning name`,
    )
    for (const { name } of gone)
      this.#host.log.warn({ job: name }, 'A schedule that no running process has was forgotten')
  }

  get nextSlot(): number {
    return Math.min(...this.#slots.values())
  }

  /** Enqueues what is due at the database's `now`. Missed slots make one job. */
  async fire(now: number): Promise<void> {
    for (const [schedule, slot] of this.#slots)
      if (slot <= now) this.#slots.set(schedule, await this.#moveOn(schedule, now))
  }

  async #moveOn(schedule: Schedule, now: number): Promise<number> {
    const { definition, args, next } = schedule
    const { name, queue, attempts, priority } = definition
    const [id, slot] = [idOf(schedule), next(now)]
    const [fired] = await this.#host.query<{ missed: Date | null }>(
      ({ jobs, schedules }) => sql`with added as (
        insert into ${schedules} values (${id}, ${name}, ${instant(slot)}) on conflict do nothing
      ), moved as (
        update ${schedules} set next_at = ${instant(slot)} where key = ${id} and next_at <= ${instant(now)} returning key
      ) insert into ${jobs} (name, queue, attempts, priority, run_at, state, args)
        select ${name}, ${queue}, ${attempts}::integer, ${priority}::integer, ${instant(now)}, 'waiting',
          (${new Secret([writeArgs(definition, args)])}::json[])[1]
        from moved returning ${announce(`due ${queue}`)},
          (select next_at from ${schedules} where key = ${id} and next_at < ${instant(now - LATE_MS)}) as missed`,
    )
    if (fired?.missed)
      this.#host.log.warn({ job: name, slot: fired.missed }, 'A schedule has missed its slot, and runs now')
    return slot
  }
}
