import { field, generateMigration, migrator, schema, sql } from 'kilonova/data'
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

test.runIf(services.DATABASE_URL)(
  "a zone in the URL's options holds, and moves no time that a migration converts",
  async () => {
    const repo = repoForTest({ url: `${await databaseForTest()}?options=-c%20timezone%3DAsia/Tokyo` })
    expect(await repo.query(sql`show timezone`)).toEqual([{ TimeZone: 'Asia/Tokyo' }])
    const folder = folderWith({
      '20260101000000_a.ts': running(
        'create table t (a text not null, b text not null, c timestamp not null, d date not null, e timestamptz not null)',
        "insert into t values ('2024-01-01', '2024-01-01T02:00+02', '2024-01-01', '2024-01-01', '2024-01-01Z')",
      ),
    })
    const at = field.datetime()
    const T = schema('t', { a: at, b: at, c: at, d: at, e: field.date() })
    await generateMigration({ folder, name: 'b', schemas: [T], alter: ['t.c'] })
    await migrator(repo, folder).migrate()
    const midnight = new Date('2024-01-01Z')
    expect(await repo.all(T)).toEqual([{ a: midnight, b: midnight, c: midnight, d: midnight, e: '2024-01-01' }])
    await migrator(repo, folder).rollback()
    expect(await repo.query(sql`select c, d, e from t`)).toEqual([{ c: midnight, d: '2024-01-01', e: midnight }])
  },
)
