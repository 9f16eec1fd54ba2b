import { migrator } from 'kilonova/data'
import app from './app.ts'
import { repo } from './repo.ts'
import { User } from './schemas.ts'
import { DEMO_USER_ID } from './security.ts'

if (!process.env.DATABASE_URL) app.log.info('Starting the embedded database. The first time, this takes a few seconds.')
for (const name of await migrator(repo, new URL('migrations', import.meta.url)).migrate())
  app.log.info(`Migrated ${name}`)
if (app.environment === 'development') {
  await repo.insertAll(User, [{ id: DEMO_USER_ID, username: 'demo' }], { onConflict: { action: 'nothing' } })
}

const { url } = await app.listen({ port: Number(process.env.PORT || 8080) })
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => app.close())
app.log.info(`Listening on ${url}`)
