import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import fc from 'fast-check'
import { change, field, generateMigration, migrator, schema, sql } from 'kilonova/data'
import { beforeEach, expect, test } from 'vitest'
import { readCatalog } from '../../../src/data/migration/catalog.ts'
import { createTables, emptyDatabase } from '../../support/database.ts'
import { folderWith } from '../../support/serve.ts'
import { Comment, Post, PostTag, Profile, Tag } from '../fixtures/post.ts'
import { Sample } from '../fixtures/sample.ts'
import { Address, User } from '../fixtures/user.ts'

const file = (body) => `import { sql } from 'kilonova/data'\nexport default { format: 1, ${body} }`
const creating = (table) => file(`up: [sql\`create table ${table} (n int)\`], down: [sql\`drop table ${table}\`]`)

export function migrations(db) {
  const tables = async () => [...(await readCatalog(db.repo)).keys()]
  const generate = (folder, schemas, options) =>
    generateMigration({ folder, name: 'step', schemas, scratch: db.repo, ...options })
  /** Columns are sorted, since one that is added goes last. */
  const structure = async () =>
    [...(await readCatalog(db.repo))].map(([name, { columns, rules }]) => [
      name,
      columns.toSorted((a, b) => a.name.localeCompare(b.name)),
      rules,
    ])

  beforeEach(() => emptyDatabase(db.repo))

  test('a condition that PostgreSQL respells is generated once', async () => {
    const where = sql`status in ('a', 'b')`
    const options = { checks: { known: where }, indexes: [{ on: ['n'], unique: true, where }] }
    const schemas = [schema('t', { status: field.string(), n: field.integer() }, options)]
    const folder = folderWith({})
    expect([await generate(folder, schemas), await generate(folder, schemas)]).toEqual([expect.any(String), null])
  })

  test('indexes of two tables that would share a name get one each', async () => {
    const order = schema('order', { item_code: field.text().unique() })
    const item = schema('order_item', { code: field.text().unique() })
    const folder = folderWith({})
    await generate(folder, [item])
    await generate(folder, [order, item])
    expect(await generate(folder, [order, item])).toBe(null)
    await db.repo.insert(change(order, { item_code: 'a' }))
    expect(Object.keys((await db.repo.insert(change(order, { item_code: 'a' }))).error.errors)).toEqual(['item_code'])
  })

  test('migrate, status and rollback, with an older migration merged late', async () => {
    const folder = folderWith({
      '20260101000000_a.ts': creating('a'),
      '20260103000000_c.ts': creating('c'),
      'README.md': '',
    })
    const { migrate, rollback, status } = migrator(db.repo, folder)
    expect([await migrate(), await migrate()]).toEqual([['20260101000000_a', '20260103000000_c'], []])
    writeFileSync(join(folder, '20260102000000_b.ts'), creating('b'))
    expect((await status()).map(({ state }) => state)).toEqual(['applied', 'pending', 'applied'])
    expect(await migrate()).toEqual(['20260102000000_b'])
    expect([await rollback(2), await tables()]).toEqual([['20260102000000_b', '20260103000000_c'], ['a']])
    rmSync(join(folder, '20260101000000_a.ts'))
    expect((await status())[0].state).toBe('missing')
    await expect(rollback()).rejects.toThrow('its file is not in')
  })

  test('a failed migration leaves nothing, and names itself', async () => {
    const folder = folderWith({
      '20260101000000_a.ts': creating('a'),
      '20260102000000_bad.ts': file(
        'up: async (repo) => { await repo.query(sql`create table b ()`); await repo.query(sql`nonsense`).catch(() => {}) }',
      ),
    })
    await expect(migrator(db.repo, folder).migrate()).rejects.toThrow(/20260102000000_bad failed.*nonsense/)
    expect(await tables()).toEqual(['a'])
  })

  test('two migrators that start together run each migration once, concurrent indexes too', async () => {
    const folder = folderWith({
      '20260101000000_a.ts': creating('a'),
      '20260102000000_index.ts': file(
        'transaction: false, up: [sql`create index concurrently on a (n)`, sql`insert into a values (1)`]',
      ),
      '20260103000000_row.ts': file('up: [sql`insert into a values (2)`]'),
    })
    const ran = await Promise.all([migrator(db.repo, folder).migrate(), migrator(db.repo, folder).migrate()])
    expect([ran.flat().length, await db.repo.query(sql`select n from a order by n`)]).toEqual([3, [{ n: 1 }, { n: 2 }]])
    await expect(migrator(db.repo, folder).rollback()).rejects.toThrow('has no down')
  })

  test.each([
    [{ 'create_a.ts': creating('a') }, 'must be named like'],
    [{ '20260101000000_a.ts': creating('a'), '20260101000000_b.ts': creating('b') }, 'Two migrations'],
    [{ '20260101000000_a.ts': 'export default { format: 3, up: [] }' }, 'newer Kilonova'],
    [{ '20260101000000_a.ts': 'export const up = []' }, 'must export default'],
  ])('a bad folder is refused: %#', async (files, message) => {
    await expect(migrator(db.repo, folderWith(files)).migrate()).rejects.toThrow(message)
  })

  test('a generated migration builds every kind of schema, after which there is nothing to generate', async () => {
    const Odd = schema(
      'odd',
      { text: field.text().default('`${x}` \\ \'\n"'), at: field.datetime().default(new Date(0)) },
      { indexes: [{ on: [sql`lower(text)`] }] },
    )
    const schemas = [User, Address, Post, Comment, Profile, Tag, PostTag, Sample, Odd]
    const folder = folderWith()
    expect(await generate(folder, schemas)).toMatch(/\d{14}_step\.ts$/)
    expect(await generate(folder, schemas)).toBeNull()
    expect(await db.repo.query(sql`insert into odd default values returning text`)).toEqual([
      { text: '`${x}` \\ \'\n"' },
    ])
    await migrator(db.repo, folder).rollback()
    expect(await tables()).toEqual([])
  })

  test('a drop or a possible rename is never silent, and a rename keeps the data', async () => {
    const Before = schema('people', { id: field.id(), name: field.string().unique(), age: field.integer().index() })
    const After = schema('users', { id: field.id(), full_name: field.string().unique() })
    const folder = folderWith()
    await generate(folder, [Before])
    await expect(generate(folder, [After])).rejects.toThrow('people (or was it renamed to users?)')
    await expect(generate(folder, [After], { rename: { people: 'users' } })).rejects.toThrow(
      /users.name \(or was it renamed to users.full_name.*users.age/s,
    )
    expect(readdirSync(folder)).toHaveLength(1)
    await db.repo.insert(change(Before, {}, { name: 'ada', age: 1 }))
    const path = await generate(folder, [After], {
      rename: { 'users.name': 'full_name', people: 'users' },
      drop: ['users.age'],
    })
    expect(readFileSync(path, 'utf8')).toContain('rename constraint "people_name_key" to "users_full_name_key"')
    expect([await generate(folder, [After]), await db.repo.all(After)]).toEqual([null, [{ id: 1, full_name: 'ada' }]])
    await db.repo.query(sql`create index by_hand on users (full_name, id)`)
    await expect(generate(folder, [After])).rejects.toThrow('users.by_hand')
    expect(await generate(folder, [After], { keep: ['users.by_hand'] })).toBeNull()
  })

  test('a narrower type fails on data that does not fit, and cuts nothing', async () => {
    const folder = folderWith()
    await generate(folder, [schema('t', { a: field.text() })])
    await generate(folder, [schema('t', { a: field.string({ max: 3 }) })])
    await db.repo.query(sql`insert into t values ('long text')`)
    await expect(migrator(db.repo, folder).migrate()).rejects.toThrow('values_must_fit_the_new_type')
  })

  test('whole numbers move between integer and decimal, and fractions do not', async () => {
    const folder = folderWith()
    await generate(folder, [schema('t', { a: field.integer() })])
    await generate(folder, [schema('t', { a: field.decimal({ precision: 8, scale: 2 }) })])
    const { migrate, rollback } = migrator(db.repo, folder)
    await db.repo.query(sql`insert into t values (3)`)
    await migrate()
    await rollback()
    await migrate()
    expect(await db.repo.query(sql`select a from t`)).toEqual([{ a: '3.00' }])
    await db.repo.query(sql`insert into t values (3.5)`)
    await expect(rollback()).rejects.toThrow('values_must_fit_the_new_type')
  })

  test('after a generated migration the database matches the schemas, and down restores it', async () => {
    const kinds = {
      integer: () => field.integer().default(1),
      string: () => field.string().default('x'),
      text: field.text,
      decimal: () => field.decimal({ precision: 5, scale: 2 }),
      datetime: () => field.datetime().default(sql`now()`),
      enum: () => field.enum(['a', 'b']),
      otherEnum: () => field.enum(['a', 'c']).default('c'),
      list: () => field.array(field.string()),
      jsonb: () => field.jsonb().default({ a: 1 }),
    }
    const column = fc.record({
      kind: fc.constantFrom('reference', ...Object.keys(kinds)),
      modifiers: fc.subarray(['nullable', 'unique', 'index']),
    })
    const table = fc.record({
      columns: fc.dictionary(fc.constantFrom('a', 'b', 'c'), column),
      uuid: fc.boolean(),
      extras: fc.boolean(),
    })
    const design = fc.dictionary(fc.constantFrom('one', 'two', 'three'), table)
    function build(tables) {
      const entries = Object.entries(tables)
      const keyOf = ({ uuid }) => (uuid ? field.uuid() : field.bigint())
      const schemas = entries.map(([name, { columns, uuid, extras }], index) => {
        const next = (index + 1) % entries.length
        const make = ({ kind, modifiers }) =>
          modifiers.reduce(
            (made, modifier) => made[modifier](),
            kinds[kind]?.() ?? keyOf(entries[next][1]).references(() => schemas[next]),
          )
        const [first] = Object.keys(columns)
        const options =
          extras && first
            ? {
                checks: { [`${name}_rule`]: sql`${sql.identifier(first)} is not null` },
                indexes: [{ on: ['id', first], unique: true, where: sql`id is not null` }],
              }
            : {}
        return schema(
          name,
          {
            id: uuid ? field.uuid().primaryKey() : field.id(),
            ...Object.fromEntries(Object.entries(columns).map(([key, spec]) => [key, make(spec)])),
          },
          options,
        )
      })
      return schemas
    }
    await fc.assert(
      fc.asyncProperty(design, design, async (first, second) => {
        await emptyDatabase(db.repo)
        await createTables(db.repo, build(second))
        const wanted = await structure()
        await emptyDatabase(db.repo)
        const folder = folderWith()
        await generate(folder, build(first))
        await migrator(db.repo, folder).migrate()
        const before = await structure()
        const drop = before.flatMap(([name, columns, rules]) => [
          name,
          ...[...columns, ...rules].map((item) => `${name}.${item.name}`),
        ])
        const path = await generate(folder, build(second), { drop })
        await migrator(db.repo, folder).migrate()
        expect(await structure()).toEqual(wanted)
        if (path) await migrator(db.repo, folder).rollback()
        expect(await structure()).toEqual(before)
      }),
      { seed: 1, numRuns: 25, endOnFailure: true },
    )
  }, 180_000)
}
