import { after, afterEach, beforeEach } from 'node:test'
import { migrator } from 'kilonova/data'
import { sandbox, testClient } from 'kilonova/testing'
import app from '../src/app.ts'
import { repo } from '../src/repo.ts'

if (app.environment !== 'test') throw new Error('Run the tests with npm test, which keeps them off your own database.')
await migrator(repo, 'src/migrations').migrate()

// Whatever a test or its requests write is rolled back after it.
let rollBack: () => Promise<void>
beforeEach(async () => {
  rollBack = await sandbox(repo)
})
afterEach(() => rollBack())
after(() => app.close())

/** A new visitor, with cookies of their own. */
export const visitor = () => testClient(app)
