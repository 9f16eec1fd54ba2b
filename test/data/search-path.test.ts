import { migrator, sql } from 'kilonova/data'
import { describe, expect, test } from 'vitest'
import { databaseForTest, repoForTest } from '../support/database.ts'
import { folderWith } from '../support/serve.ts'
import { services } from '../support/services.ts'

const running = (...statements) =>
  `import { sql } from 'kilonova/data'\nexport default { format: 1, up: [${statements.map((text) => `sql\`${text}\``)}], down: [] }`
const FIRST = { '20260101000000_a.ts': running('create table a ()') }
const BOTH = { ...FIRST, '20260102000000_b.ts': running('create table b ()') }
const states = async (migrations) => (await migrations.status()).map(({ state }) => state)

describe.runIf(services.DATABASE_URL)('migrations, with several schemas on the search path', () => {
  async function withTenant() {
    const url = await databaseForTest()
    const repo = repoForTest({ url })
    await migrator(repo, folderWith(FIRST)).migrate()
    await repo.query(sql`create schema ten`)
    return { url, repo, tenant: repoForTest({ url: `${url}?options=-c%20search_path%3Dten,public` }) }
  }

  test('a history in a later schema is never split', async () => {
    const { repo, tenant } = await withTenant()
    expect(await migrator(tenant, folderWith(FIRST)).migrate()).toEqual([])
    const migrations = migrator(tenant, folderWith(BOTH))
    await expect(migrations.migrate()).rejects.toThrow('recorded in the schema "public"')
    await expect(migrations.rollback()).rejects.toThrow('recorded in the schema "public"')
    expect(await states(migrations)).toEqual(['applied', 'pending'])

    await repo.query(sql`create table ten.kilonova_migrations (like public.kilonova_migrations including all)`)
    expect(await migrations.migrate()).toHaveLength(2)
  })

  test('other migrations get a history of their own', async () => {
    const { repo, tenant } = await withTenant()
    const migrations = migrator(tenant, folderWith({ '20260103000000_c.ts': running('create table c ()') }))
    expect(await states(migrations)).toEqual(['pending'])
    expect([await migrations.migrate(), await migrations.migrate()]).toEqual([['20260103000000_c'], []])
    expect(await states(migrator(repo, folderWith(FIRST)))).toEqual(['applied'])
  })

  test('one that changes the path is recorded with the others', async () => {
    const { url } = await withTenant()
    const folder = folderWith({ ...BOTH, '20260101000001_path.ts': running('set search_path = ten') })
    await migrator(repoForTest({ url, poolSize: 1 }), folder).migrate()
    expect(await states(migrator(repoForTest({ url }), folder))).toEqual(['applied', 'applied', 'applied'])
  })

  test('a path without a schema is named', async () => {
    const repo = repoForTest({ url: `${await databaseForTest()}?schema=shop` })
    await expect(migrator(repo, folderWith(FIRST)).migrate()).rejects.toThrow('No schema on the search path ("shop")')
  })
})
