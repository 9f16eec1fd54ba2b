import { execFileSync } from 'node:child_process'
import { readFileSync, realpathSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { change, field, schema, sql } from 'kilonova/data'
import { describe, expect, test } from 'vitest'
import { newApp } from '../support/cli.ts'
import { createTables, databaseForTest, ownPostgres, repoForTest } from '../support/database.ts'
import { succeed } from '../support/process.ts'
import { freePort } from '../support/serve.ts'
import { services } from '../support/services.ts'
import { makeUntidy } from '../support/untidy.ts'

const SLOW = { timeout: 300_000 }

const runTool = (name, args, input) =>
  execFileSync(join(realpathSync(services.initdb), '..', name), args, { encoding: 'utf8', input })

const dump = (url) => runTool('pg_dump', ['--exclude-table=kilonova_*', url]).replace(/^\\(un)?restrict .*$/gm, '')

describe.runIf(services.initdb)('an app that adopts a database', () => {
  test('type-checks, has nothing to generate, changes nothing, and rebuilds it elsewhere', SLOW, async () => {
    const [app, server] = [await newApp(), await ownPostgres()]
    const repo = repoForTest({ url: server.url })
    const urlOf = (name) => server.url.replace(/postgres$/, name)
    for (const name of ['elsewhere', 'restored', 'scratch'])
      await repo.query(sql`create database ${sql.identifier(name)}`)
    await makeUntidy(repo)
    const [before, env] = [dump(server.url), { DATABASE_URL: server.url }]

    expect(await app.ok('db pull', env)).toContain('trigger slugged on film')
    expect(await succeed('npx', ['tsc', '--noEmit'], { cwd: app.cwd })).toBe('')
    expect(await app.ok('db generate', env)).toContain('already match')
    expect(await app.ok('db check', env)).toContain('agree')
    expect(dump(server.url)).toBe(before)

    const port = String(await freePort())
    const started = app.start('start', { DATABASE_URL: urlOf('elsewhere'), PORT: port, HOST: '127.0.0.1' })
    await started.waitFor(/Some migrations have not run/)
    await started.stop()
    await app.ok('db migrate', { DATABASE_URL: urlOf('elsewhere') })
    // PostgreSQL spells some expressions otherwise when it has read its own spelling.
    runTool('psql', ['-v', 'ON_ERROR_STOP=1', urlOf('restored')], before)
    expect(dump(urlOf('elsewhere'))).toBe(dump(urlOf('restored')))

    await repo.query(sql`alter table actor add column age int`)
    expect(await app.run(`db check --scratch ${urlOf('scratch')}`, env)).toMatchObject({
      code: 1,
      output: expect.stringContaining('column actor.age is in no migration'),
    })
    expect(await app.run(`db generate --scratch ${server.url}`)).toMatchObject({
      code: 2,
      output: expect.stringContaining('has tables'),
    })
    expect(dump(urlOf('scratch'))).not.toContain('CREATE')
    expect(await repo.query(sql`select from pg_database where datname like 'kilonova%'`)).toEqual([])
  })
})

test.runIf(services.DATABASE_URL)(
  'db rotate-keys says what it did, and fails while a value is left',
  SLOW,
  async () => {
    const [app, url] = [await newApp(), await databaseForTest()]
    const [OLD, NEW] = ['o'.repeat(32), 'n'.repeat(32)]
    const Card = schema('cards', { id: field.id(), number: field.text().encrypted() })
    const repo = repoForTest({ url, keys: OLD })
    await createTables(repo, [Card])
    await repo.insert(change(Card, {}, { number: '4242' }))
    writeFileSync(
      join(app.cwd, 'src/schemas.ts'),
      "import { field, schema } from 'kilonova/data'\nexport const Card = schema('cards', { id: field.id(), number: field.text().encrypted() })",
    )
    const file = join(app.cwd, 'src/repo.ts')
    writeFileSync(file, readFileSync(file, 'utf8').replace('  url:', "  keys: process.env.KEYS?.split(','),\n  url:"))

    const rotate = (...keys) => app.run('db rotate-keys', { DATABASE_URL: url, KEYS: keys.join() })
    expect(await rotate(NEW)).toMatchObject({ code: 1, output: expect.stringContaining('1 left, the first in row 1.') })
    expect(await rotate(NEW, OLD)).toMatchObject({
      code: 0,
      output: expect.stringContaining('cards.number: 1 encrypted anew'),
    })
    expect((await repoForTest({ url, keys: NEW }).get(Card, 1)).number).toBe('4242')
  },
)
