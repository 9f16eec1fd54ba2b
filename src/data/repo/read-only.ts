// A read-only repo refuses its own writes here. The drivers have PostgreSQL refuse those in raw SQL.

import { KilonovaError } from '../../base/error.ts'
import { valueOrThrow } from '../../base/result.ts'
import type { Outcome } from '../driver/driver.ts'
import type { Sql } from '../sql/sql.ts'
import type { CallOptions, Gateway } from './gateway.ts'
import { transaction } from './transaction.ts'

export function refuseWrite(): never {
  throw new KilonovaError('KN_READ_ONLY', 'This repo is read-only. Write through the repo of the primary database.')
}

/** A procedure could commit, and go on in a transaction that is not read-only. Inside one of ours, it cannot. */
export function runRaw(gateway: Gateway, statement: Sql, options: CallOptions | undefined): Promise<Outcome> {
  const run = () => gateway.run(statement, options)
  if (!gateway.settings.readOnly || gateway.scope || /^[\s(]*(select|with)\b/i.test(statement.toSql().text))
    return run()
  return transaction(gateway, run).then(valueOrThrow)
}
