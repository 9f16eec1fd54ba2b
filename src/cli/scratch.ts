// The database on which the db commands try migrations: an embedded one, or a short-lived copy of an empty one on a server.
import { randomUUID } from 'node:crypto'
import { messageOf } from '../base/error.ts'
import { createRepo, type Repo, sql } from '../data/index.ts'
import { readRelations } from '../data/migration/catalog.ts'
import { withScratch } from '../data/migration/scratch.ts'
import { type Input, UsageError } from './command.ts'

export const SCRATCH_OPTION = {
  scratch: {
    value: 'url',
    about:
      'An empty database on a server, to use a copy of in place of an embedded one (default: SCRATCH_DATABASE_URL)',
  },
}

/** A copy starts clean each time, has the extensions that someone made beforehand, and is ours to drop. */
async function copyOf(given: Repo): Promise<string> {
  const isUsed = [...(await readRelations(given)).values()].some(
    ({ kind, name }) => kind !== 'other' || name === 'kilonova_migrations',
  )
  if (isUsed) throw new UsageError('The scratch database has tables. Give an empty one: createdb scratch')
  const original = String((await given.query(sql`select current_database()`))[0]?.current_database)
  const name = `kilonova_scratch_${randomUUID().replaceAll('-', '')}`
  await given
    .query(sql`create database ${sql.identifier(name)} template ${sql.identifier(original)}`)
    .catch((error) => {
      throw new UsageError(
        `The scratch database could not be copied. Its user must own it and have CREATEDB, and nothing else may be connected to it. ${messageOf(error)}`,
      )
    })
  return name
}

export async function onScratch<T>(input: Input, work: (scratch: Repo) => Promise<T>): Promise<T> {
  const url = input.text('scratch') ?? process.env.SCRATCH_DATABASE_URL
  if (!url) return withScratch(undefined, work)
  const given = createRepo({ url, poolSize: 1 })
  try {
    const name = await copyOf(given)
    const scratch = createRepo({ url: url.replace(/^(\w+:\/\/[^/?]*)[^?]*/, `$1/${name}`), poolSize: 1 })
    try {
      const [reached] = await scratch.query(sql`select current_database()`)
      if (reached?.current_database !== name) throw new UsageError("Name the scratch database in its URL's path.")
      return await work(scratch)
    } finally {
      await scratch.close()
      await given.query(sql`drop database ${sql.identifier(name)} with (force)`)
    }
  } finally {
    await given.close()
  }
}
