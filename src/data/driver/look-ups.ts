import type { Statement } from '../sql/sql.ts'
import { DatabaseError, type Outcome } from './driver.ts'

/** Bounds how long the first of a batch waits for the last. */
const MAX_BATCH = 25

/** What the server has cancelled or timed out stays so. */
const isWorthRepeating = (error: unknown) =>
  error instanceof DatabaseError && !['57014', '55P03'].includes(error.sqlState)

interface Waiting {
  statement: Statement
  resolve(outcome: Outcome | Promise<Outcome>): void
}

/**
 * Sends the look-ups by key that one turn of the event loop asks of one table in a single round trip. Each still runs on
 * the server. On a table they are all quick and need the same lock, so none waits for what it would not wait for alone.
 * So it does with reads that one caller waits for together, such as sibling preloads.
 */
export function gatheringLookUps(
  one: (statement: Statement) => Promise<Outcome>,
  many: (statements: Statement[]) => Promise<Outcome[]>,
): { ask(statement: Statement): Promise<Outcome>; flush(): void } {
  let gathered = new Map<unknown, Waiting[]>()

  function send(batch: Waiting[]): void {
    if (batch.length === 1) return batch[0]?.resolve(one(batch[0].statement))
    many(batch.map(({ statement }) => statement)).then(
      (outcomes) => {
        for (const [index, outcome] of outcomes.entries()) batch[index]?.resolve(outcome)
      },
      (error) => {
        // The server fails a batch as a whole. Alone, each gets its own answer, and a read can be repeated.
        for (const { statement, resolve } of batch)
          resolve(isWorthRepeating(error) ? one(statement) : Promise.reject(error))
      },
    )
  }

  function flush(): void {
    if (gathered.size === 0) return
    const lists = gathered.values()
    gathered = new Map()
    for (const list of lists)
      for (let start = 0; start < list.length; start += MAX_BATCH) send(list.slice(start, start + MAX_BATCH))
  }

  const ask = (statement: Statement): Promise<Outcome> =>
    new Promise((resolve) => {
      if (gathered.size === 0) setImmediate(flush)
      const key = statement.company === 'alike' ? statement.text : statement.company
      const list = gathered.get(key)
      if (list) list.push({ statement, resolve })
      else gathered.set(key, [{ statement, resolve }])
    })
  return { ask, flush }
}
