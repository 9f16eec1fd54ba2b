import type { Plugin } from 'kilonova'
import { migrator } from 'kilonova/data'
import { config } from './config.ts'
import { repo } from './repo.ts'
import { User } from './schemas.ts'
import { DEMO_USER_ID } from './security.ts'

/** Migrates before the port opens, and in development adds the demo user. */
export const prepareDatabase: Plugin = {
  name: 'prepareDatabase',
  async init({ environment, log }) {
    if (!config.DATABASE_URL) log.info('Starting the embedded database. The first time, this takes a few seconds.')
    for (const name of await migrator(repo, new URL('migrations', import.meta.url)).migrate())
      log.info(`Migrated ${name}`)
    if (environment === 'development')
      await repo.insertAll(User, [{ id: DEMO_USER_ID, username: 'demo' }], { onConflict: { action: 'nothing' } })
  },
}
