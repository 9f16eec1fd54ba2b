// The extensions that `create extension` can make in the embedded database.
import type { Extensions } from '@electric-sql/pglite'
import { codeOf } from '../../base/error.ts'

/**
 * PGlite's own, but for those that only inspect a server. pg_stat_statements would also write itself into the data
 * folder's settings, and the folder would then open only with it.
 */
const CONTRIB =
  `bloom btree_gin btree_gist citext cube dict_int dict_xsyn earthdistance fuzzystrmatch hstore intarray isn lo
  ltree moddatetime pg_trgm pgcrypto seg tablefunc tcn tsm_system_rows tsm_system_time unaccent uuid_ossp`.split(/\s+/)

async function pgvector(): Promise<Extensions> {
  try {
    return { vector: (await import('@electric-sql/pglite-pgvector')).vector }
  } catch (error) {
    if (codeOf(error) === 'ERR_MODULE_NOT_FOUND') return {}
    throw error
  }
}

export async function loadExtensions(): Promise<Extensions> {
  const modules = CONTRIB.map((name) => import(/* @vite-ignore */ `@electric-sql/pglite/contrib/${name}`))
  return Object.assign({}, ...(await Promise.all([...modules, pgvector()])))
}

/** What to add to the error for an extension that is not there. */
export function extensionAdvice(message: string): string {
  const [, name] = /^extension "(.*)" is not available/.exec(message) ?? []
  if (name === undefined) return ''
  return name === 'vector'
    ? '. For the embedded database, run: npm install @electric-sql/pglite-pgvector'
    : '. The embedded database lacks it, so use a server: DATABASE_URL for the app, SCRATCH_DATABASE_URL for the db commands'
}
