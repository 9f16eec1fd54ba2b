import { expect, test } from 'vitest'
import { cliIn } from '../support/cli.ts'
import { databaseForTest } from '../support/database.ts'
import { projectWith } from '../support/process.ts'
import { services } from '../support/services.ts'

const APP = `
import { createApp } from 'kilonova'
import { createRepo } from 'kilonova/data'
import { createJobs, job } from 'kilonova/jobs'
import { createMailer } from 'kilonova/mail'

const repo = createRepo({ url: process.env.DATABASE_URL })
const broken = job('broken', { attempts: 1 }, () => Promise.reject(new Error('It broke')))
const jobs = createJobs({ repo, jobs: [broken] })
createMailer({ url: process.env.SMTP_URL, jobs })
const seeder = {
  async start() {
    console.log('The seeder started')
    await jobs.enqueue(broken, { n: 1 })
  },
  stop: () => console.log('The seeder stopped'),
}
export default createApp({ routes: [], repo, services: [jobs, seeder] })
`

test.runIf(services.DATABASE_URL)(
  'work runs the services, and jobs lists, retries and cancels without starting any',
  async () => {
    const cli = cliIn(projectWith({ 'app.js': APP }))
    const env = { DATABASE_URL: await databaseForTest(), NODE_ENV: 'production' }
    expect(await cli.run('work', env)).toMatchObject({
      code: 1,
      output: expect.stringContaining('mail needs somewhere to go'),
    })
    for (const flags of ['', '--hardened']) {
      const worker = cli.start(`work ${flags}`, { ...env, SMTP_URL: 'smtp://127.0.0.1:1' })
      await worker.waitFor(/Working/)
      await worker.waitFor(/will not be tried again/)
      expect([await worker.stop(), worker.output]).toEqual([0, expect.stringContaining('The seeder stopped')])
    }

    expect(await cli.ok('routes', env)).not.toContain('seeder')
    expect(await cli.ok('jobs --state failed', env)).toMatch(
      /^ID .*\n2 +broken +default +failed +1\/1 .* It broke\n1 [^\n]*\n$/,
    )
    expect(JSON.parse(await cli.ok('jobs 1', env))).toMatchObject({ args: { n: 1 }, errors: [{ message: 'It broke' }] })
    expect(await cli.run('jobs retry 1 9', env)).toMatchObject({
      code: 1,
      stdout: '1: waiting\n',
      output: expect.stringContaining('9: There is no'),
    })
    expect(await cli.ok('jobs cancel 2', env)).toBe('2: cancelled\n')
    expect(JSON.parse(await cli.ok('jobs --json', env)).map(({ state }) => state)).toEqual(['cancelled', 'waiting'])
    expect((await cli.run('jobs retyr', env)).code).toBe(2)
  },
)
