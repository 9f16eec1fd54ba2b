import { randomUUID } from 'node:crypto'
import { KilonovaError } from '../../base/error.ts'
import { checkOptions, wholeNumber } from '../../base/options.ts'
import { unitOfWork } from '../../contracts/unit-of-work.ts'
import { type DataRow, plain } from '../driver/driver.ts'
import type { Plan } from '../query/plan.ts'
import { selectSql } from '../query/select.ts'
import { quote, raw, sql } from '../sql/sql.ts'
import type { CallOptions, Gateway } from './gateway.ts'
import { finishRows } from './read.ts'
import { Scope } from './scope.ts'

export interface StreamOptions extends CallOptions {
  /** Rows fetched at a time. Default 500. */
  batchSize?: number
}

/** Reads through a server-side cursor, so that only one batch is in memory. */
export async function* streamRows(gateway: Gateway, plan: Plan, options: StreamOptions): AsyncGenerator<DataRow, void> {
  checkOptions('stream()', options, ['batchSize', 'signal', 'timeoutMs'])
  const batchSize = wholeNumber('batchSize', options.batchSize ?? 500)
  const cursor = raw(quote(randomUUID()))
  const driver = await gateway.open()
  const surrounding = gateway.scope
  if (plan.lock && !surrounding?.depth) {
    throw new KilonovaError(
      'KN_TRANSACTION',
      "Stream locked rows inside transaction(), or the loop's own writes would wait for those locks.",
    )
  }
  // A cursor lives in a transaction. But holding the only connection would block the loop's own queries,
  // so there the cursor is declared WITH HOLD, and PostgreSQL keeps its rows aside.
  const connection = surrounding || driver.singleConnection ? undefined : await driver.reserve()
  const scope = connection ? new Scope(gateway, connection, 1) : surrounding
  const inScope = <T>(work: () => T): T => (scope ? unitOfWork.run(scope, work) : work())
  try {
    if (connection) await gateway.send(connection, plain('begin'))
    const hold = raw(scope?.depth ? '' : ' with hold')
    await inScope(() => gateway.run(sql`declare ${cursor} no scroll cursor${hold} for ${selectSql(plan)}`, options))
    for (let count = batchSize; count === batchSize; ) {
      const { rows } = await inScope(() => gateway.run(sql`fetch ${raw(String(batchSize))} from ${cursor}`, options))
      count = rows.length
      yield* await inScope(() => finishRows(gateway, plan, rows, options))
    }
  } finally {
    // If this fails, the cursor went with its transaction or its connection.
    await (connection
      ? gateway.send(connection, plain('rollback'))
      : inScope(() => gateway.run(sql`close ${cursor}`))
    ).catch(() => {})
    connection?.release()
  }
}
