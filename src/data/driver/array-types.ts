import { compile, sql } from '../sql/sql.ts'
import { arrayReader, READERS } from '../sql/wire.ts'
import type { Executor, Outcome } from './driver.ts'

/** A result's column: its name, and the id of its type. */
export interface ResultColumn {
  readonly name: string
  readonly type: number
}

/** For each array among these types, the type of its items, below any domains. */
const itemTypes = (types: readonly number[]) => sql`
  with recursive item (list, type) as (
    select oid, typelem from pg_type where oid = any(${types}::oid[]) and typinput = 'array_in'::regproc and typdelim = ','
    union all select list, typbasetype from item join pg_type on oid = type where typtype = 'd')
  select list, type from item join pg_type on oid = type where typtype <> 'd'`

/** Reads the arrays that `READERS` cannot know: those of enums, domains and extensions. It asks once about each type. */
export class ArrayTypes {
  /** The reader of each array, or `null` for a type that needs no more reading. */
  readonly #readers = new Map<number, ((text: string) => unknown) | null>(
    Object.keys(READERS).map((type) => [Number(type), null]),
  )

  /** `executor` is the one that ran the statement, since a type may exist only in its transaction. */
  finish(outcome: Outcome, columns: readonly ResultColumn[], executor: Executor): Outcome | Promise<Outcome> {
    if (columns.every(({ type }) => this.#readers.get(type) === null)) return outcome
    return this.#read(outcome, columns, executor)
  }

  async #read(outcome: Outcome, columns: readonly ResultColumn[], executor: Executor): Promise<Outcome> {
    const mayBeList = (value: unknown) => typeof value === 'string' && value.endsWith('}')
    const lists = [...new Map(columns.map(({ name, type }) => [name, type]))].filter(
      ([name, type]) => this.#readers.get(type) !== null && outcome.rows.some((row) => mayBeList(row[name])),
    )
    const unknown = lists.map(([, type]) => type).filter((type) => !this.#readers.has(type))
    if (unknown.length > 0) {
      const { rows } = await executor.execute(compile(itemTypes(unknown)))
      for (const type of unknown) this.#readers.set(type, null)
      for (const { list, type } of rows) this.#readers.set(Number(list), arrayReader(READERS[Number(type)] ?? String))
    }
    for (const [name, type] of lists) {
      const read = this.#readers.get(type)
      if (read) for (const row of outcome.rows) if (typeof row[name] === 'string') row[name] = read(row[name])
    }
    return outcome
  }
}
