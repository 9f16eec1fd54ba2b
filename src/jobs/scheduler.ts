// Turns a schedule's slots into jobs. A row holds each entry's next slot, and whoever moves it on enqueues the job.
import { createHash } from 'node:crypto'
import { Secret } from '../base/secrets/secret.ts'
import { sql } from '../data/sql/sql.ts'
import { writeArgs } from './args.ts'
import type { Query } from './database.ts'
import { announce } from './news.ts'
import type { Schedule } from './options.ts'

const instant = (ms: number) => (ms === Infinity ? sql`'infinity'::timestamptz` : sql`${new Date(ms)}::timestamptz`)

export class Scheduler {
  readonly #query: Query
  /** Each entry's next slot, as last seen. */
  readonly #slots: Map<Schedule, number>

  constructor(query: Query, schedules: readonly Schedule[]) {
    this.#query = query
    this.#slots = new Map(schedules.map((schedule) => [schedule, 0]))
  }

  /** Enqueues what is due at the database's `now`, and gives the time of the next slot. Missed slots make one job. */
  async fire(now: number): Promise<number> {
    for (const [schedule, slot] of this.#slots)
      if (slot <= now) this.#slots.set(schedule, await this.#moveOn(schedule, now))
    return Math.min(...this.#slots.values())
  }

  async #moveOn({ key, definition, args, next }: Schedule, now: number): Promise<number> {
    const { name, queue, attempts, priority } = definition
    const [id, slot] = [createHash('sha256').update(key).digest('base64url'), next(now)]
    await this.#query(
      ({ jobs, schedules }) => sql`with added as (
        insert into ${schedules} values (${id}, ${instant(slot)}) on conflict do nothing
      ), moved as (
        update ${schedules} set next_at = ${instant(slot)} where key = ${id} and next_at <= ${instant(now)} returning key
      ) insert into ${jobs} (name, queue, attempts, priority, run_at, state, args)
        select ${name}, ${queue}, ${attempts}::integer, ${priority}::integer, ${instant(now)}, 'waiting',
          (${new Secret([writeArgs(definition, args)])}::json[])[1]
        from moved returning ${announce(`due ${queue}`)}`,
    )
    return slot
  }
}
