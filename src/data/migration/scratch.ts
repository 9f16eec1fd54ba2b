// A database that can be thrown away, on which structures are tried.
import { KilonovaError, messageOf } from '../../base/error.ts'
import { DatabaseError } from '../driver/driver.ts'
import { createRepo, type Repo } from '../repo/repo.ts'
import { raw } from '../sql/sql.ts'

/** Without `given`, an embedded one in memory. */
export async function withScratch<T>(given: Repo | undefined, work: (scratch: Repo) => Promise<T>): Promise<T> {
  const scratch = given ?? createRepo({ allowEmbedded: true })
  try {
    return await work(scratch)
  } finally {
    if (!given) await scratch.close()
  }
}

/** Runs `work` in a transaction that is then rolled back. */
export async function undone<T>(scratch: Repo, work: () => Promise<T>): Promise<T> {
  let value: T | undefined
  await scratch.transaction(async () => {
    value = await work()
    scratch.rollback('done')
  })
  return value as T
}

const REMEDIES: Readonly<Record<string, string>> = {
  '55P04': "An enum's new member can be used only after the migration that adds it, so generate that one first. ",
  '42704':
    'Make a domain or other type in a migration first, and list an extension in the schema, under "extensions". ',
}

export async function runAll(scratch: Repo, statements: readonly string[]): Promise<void> {
  for (const statement of statements) {
    await scratch.query(raw(statement)).catch((cause) => {
      const remedy = (cause instanceof DatabaseError && REMEDIES[cause.sqlState]) || ''
      const message = `Nothing was written, because PostgreSQL refuses what the schemas describe. ${remedy}${messageOf(cause)}`
      throw new KilonovaError('KN_MIGRATION', message, { cause })
    })
  }
}
