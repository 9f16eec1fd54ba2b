import { json } from 'kilonova'
import { createRepo, sql } from 'kilonova/data'
import { rateLimit } from 'kilonova/plugins'
import { postgresBackend } from 'kilonova/postgres'
import { expect, test } from 'vitest'
import { freePort, serve } from '../support/serve.ts'
import { services } from '../support/services.ts'

const BROWSER = { headers: { accept: 'text/html' } }

function site(url, statement, options) {
  const repo = createRepo({ url })
  return serve((r) => [r.get('/', async () => json(await repo.query(statement)))], {
    repo,
    environment: 'development',
    ...options,
  })
}

test.runIf(services.DATABASE_URL).each([[sql`select * from not_migrated`], [sql`select not_migrated from pg_class`]])(
  'in development, a missing table or column names the command: %#',
  async (statement) => {
    const { get, logs } = await site(services.DATABASE_URL, statement)
    expect((await get('/', BROWSER)).text).toMatch(/lacks a.*kilonova db migrate.*not_migrated/s)
    expect([(await get('/')).json.hint, logs[0].hint]).toEqual(Array(2).fill(expect.stringContaining('db migrate')))
    const production = await site(services.DATABASE_URL, statement, { environment: 'production' })
    expect((await production.get('/')).json).toEqual({ error: 'Internal Server Error' })
  },
)

test('in development, a database that is down says so, also when the rate limit meets it first', async () => {
  const url = `postgres://app:hunter2@127.0.0.1:${await freePort()}/app`
  for (const options of [{}, { backend: postgresBackend({ url }), plugins: [rateLimit()] }]) {
    const { status, text } = await (await site(url, sql`select 1`, options)).get('/', BROWSER)
    expect([status, text]).toEqual([503, expect.stringMatching(/cannot be reached.*pg_isready.*ECONNREFUSED/s)])
    expect(text.split('<h2>')[0]).not.toContain('hunter2')
  }
})
