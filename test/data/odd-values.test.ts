import { readFileSync } from 'node:fs'
import fc from 'fast-check'
import {
  belongsTo,
  cast,
  createRepo,
  field,
  from,
  generateMigration,
  hasMany,
  manyToMany,
  schema,
  sql,
} from 'kilonova/data'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { databaseForTest, newDatabase, repoForTest } from '../support/database.ts'
import { folderWith } from '../support/serve.ts'
import { services } from '../support/services.ts'

/** A column's type, the field that describes it, and values that JavaScript would compare or carry wrongly. */
const TYPES = [
  ['integer', field.integer(), ['-2147483648', '0', '7']],
  ['bigint', field.bigint(), ['9007199254740992', '9007199254740993', '-1']],
  ['numeric', field.decimal(), ['1', '1.0', '1.00', 'NaN', 'Infinity', '0.1000000000000000000001', '0.1']],
  ['float8', field.float(), ['NaN', 'Infinity', '-Infinity', '0', '-0', '0.30000000000000004', '0.3']],
  ['real', field.float(), ['0.1', '0.2', 'NaN']],
  ['text', field.text(), ['', 'a', 'A', 'NULL', 'é', 'e\u0301', '"{,}\\']],
  ['citext', field.text(), ['Ann', 'ann', 'ANN', 'bob', 'Cy']],
  ['text collate blind', field.text(), ['Ann', 'ann', 'Änn', 'bob']],
  ['char(3)', field.string(), ['a', 'a  ', 'ab']],
  ['text', field.enum(['a', 'b']), ['a', 'b', 'retired']],
  ['mood', field.enum(['ok', 'sad']), ['sad', 'ok', 'new']],
  ['positive', field.integer(), ['1', '2']],
  ['boolean', field.boolean(), ['t', 'f']],
  ['date', field.date(), ['infinity', '-infinity', '2026-03-01', '0044-03-15 BC', '12026-01-01']],
  [
    'timestamptz',
    field.datetime(),
    [
      'infinity',
      '-infinity',
      '2026-03-01 09:30:00.123456Z',
      '2026-03-01 09:30:00.123457Z',
      '0044-03-15 BC',
      '12026-01-01',
    ],
  ],
  ['timestamp', field.datetime(), ['2026-03-01 09:30:00.000001', '2026-03-01 09:30', 'infinity']],
  ['interval', field.text(), ['1 day', '24 hours', '1 mon']],
  ['uuid', field.uuid(), ['00000000-0000-0000-0000-000000000000', 'ffffffff-ffff-ffff-ffff-ffffffffffff']],
  ['bytea', field.bytes(), ['\\x', '\\x00', '\\x5cff']],
  ['jsonb', field.jsonb(), ['null', '1', '1.0', '2', '9007199254740993', '9007199254740992', '"a"', '{"a":[]}', '[]']],
  ['citext[]', field.array(field.text()), ['{}', '{a}', '{A}', '{a,NULL}', '{b}']],
]
const OPTIONS = { seed: 1, numRuns: 12, endOnFailure: true, unbiased: true }

describe.runIf(services.DATABASE_URL)('against plain SQL', () => {
  let repo
  let drop
  const run = async (...statements) => {
    for (const statement of statements) await repo.query(sql.unsafe(statement))
  }
  const ids = (rows) => rows.map(({ id }) => id)
  async function fill(table, values) {
    await run(`truncate ${table}`)
    const rows = values.map((value, id) => sql`(${id}, ${value})`)
    await repo.query(sql`insert into ${sql.identifier(table)} (id, v) values ${sql.join(rows)}`)
  }
  async function walk(query, size) {
    const seen = []
    for (let after; after !== null && seen.length < 100; ) {
      const page = await repo.paginateByCursor(query, { after, size })
      seen.push(...ids(page.rows))
      after = page.next
    }
    return seen
  }

  beforeAll(async () => {
    const database = await newDatabase()
    drop = database.drop
    repo = createRepo({ url: database.url, prepare: false })
    await run(
      'create extension citext',
      "create type mood as enum ('sad', 'new', 'ok')",
      'create domain positive as integer check (value > 0)',
      "create collation blind (provider = icu, locale = 'und-u-ks-level1', deterministic = false)",
    )
  })
  afterAll(() => repo.close().then(drop))

  test.each(TYPES)('cursors give every row once, in order: %s (%#)', async (type, described, values) => {
    await run(
      'drop table if exists t',
      `create table t (id int primary key, v ${type}, half int generated always as (nullif(id % 3, 2)) stored)`,
    )
    const ordering = fc.record({ direction: fc.constantFrom('asc', 'desc'), nulls: fc.constantFrom('first', 'last') })
    const rows = fc.array(fc.constantFrom(null, ...values), { minLength: 6, maxLength: 12 })
    const property = fc.asyncProperty(
      rows,
      ordering,
      fc.constantFrom(['v'], ['v', 'half'], ['half', 'v']),
      fc.boolean(),
      fc.integer({ min: 1, max: 3 }),
      async (given, { direction, nulls }, names, admitsNull, size) => {
        await fill('t', given)
        const T = schema('t', {
          id: field.integer().primaryKey(),
          v: admitsNull ? described.nullable() : described,
          half: field.integer(),
        })
        const query = names.reduce((ordered, name) => ordered.orderBy(name, direction, { nulls }), from(T))
        const order = names.map((name) => `${name} ${direction} nulls ${nulls}`)
        expect(await walk(query, size)).toEqual(
          ids(await repo.query(sql.unsafe(`select id from t order by ${order}, id ${direction}`))),
        )
      },
    )
    await fc.assert(property, OPTIONS)
  })

  // A row does not hold enough of these to name them: JSON's null reads as NULL, and its numbers as floats.
  const KEY_TYPES = TYPES.filter(([type]) => type !== 'jsonb' && !type.endsWith('[]'))

  test.each(KEY_TYPES)('a value that was read finds its rows: %s (%#)', async (type, described, values) => {
    await run('drop table if exists t', `create table t (id int primary key, v ${type})`)
    await fill('t', values)
    const rows = from(schema('t', { id: field.integer().primaryKey(), v: described })).orderBy('id')
    for (const { id, v } of await repo.all(rows)) {
      const equal = ids(
        await repo.query(sql`select id from t where v = (select v from t where id = ${id}) order by id`),
      )
      expect(ids(await repo.all(rows.where({ v }))), values[id]).toEqual(equal)
      expect(ids(await repo.all(rows.where('v', 'in', [v]))), values[id]).toEqual(equal)
    }
  })

  test.each(KEY_TYPES)('preloads find what a join finds: %s (%#)', async (type, described, values) => {
    await run(
      'drop table if exists p, c',
      `create table p (id int primary key, v ${type})`,
      `create table c (id int primary key, v ${type})`,
    )
    const id = field.integer().primaryKey()
    const P = schema('p', {
      id,
      v: described.nullable(),
      children: hasMany(() => C, 'v'),
      peers: manyToMany(() => P, { through: () => C, from: 'v', to: 'id' }),
    })
    const C = schema('c', {
      id,
      v: described.nullable().references(() => P, { field: 'v' }),
      parent: belongsTo(() => P, 'v'),
    })
    const rows = fc.array(fc.constantFrom(null, ...values), { minLength: 3, maxLength: 8 })
    const joined = async (text) => (await repo.query(sql.unsafe(text))).map(({ found }) => found)
    const property = fc.asyncProperty(rows, rows, async (parents, children) => {
      await fill('p', parents)
      await fill('c', children)
      const loaded = async (spec, name) =>
        (await repo.all(from(P).orderBy('id').preload(spec))).map((row) => ids(row[name]))
      const matching = (rest) =>
        joined(`select array(select id from c where c.v = p.v ${rest}) as found from p order by id`)
      expect(await loaded('children', 'children')).toEqual(await matching('order by id'))
      expect(await loaded({ children: (query) => query.limit(1) }, 'children')).toEqual(
        await matching('order by id limit 1'),
      )
      expect(await loaded('peers', 'peers')).toEqual(await matching('and id in (select id from p) order by id'))
      expect((await repo.all(from(C).orderBy('id').preload('parent'))).map(({ parent }) => parent?.id ?? null)).toEqual(
        await joined('select (select min(id) from p where p.v = c.v) as found from c order by id'),
      )
    })
    await fc.assert(property, { ...OPTIONS, numRuns: 5 })
  })

  test('a cursor of another order, or an altered one, is a bad request', async () => {
    await run('drop table if exists t', 'create table t (id int primary key, v int)')
    await fill('t', ['1', '2', '3'])
    const T = from(schema('t', { id: field.integer().primaryKey(), v: field.integer() }))
    const { next } = await repo.paginateByCursor(T.orderBy('v'), { size: 1 })
    const altered = Buffer.from(Buffer.from(next, 'base64url').toString().replace('"1"', '"x"')).toString('base64url')
    for (const [query, after] of [
      [T.orderBy('v', 'desc'), next],
      [T.orderBy('id').orderBy('v'), next],
      [T.orderBy('v'), altered],
      [T, ['a']],
    ])
      await expect(repo.paginateByCursor(query, { after })).rejects.toThrow('KN_BAD_REQUEST')
    const query = { after: next, maxSize: '1', timeoutMs: 'x', search: 'more' }
    expect(ids((await repo.paginateByCursor(T.orderBy('v'), query)).rows)).toEqual([1, 2])
  })

  test('the cursors of earlier releases lead on', async () => {
    const { columns, rows, cursors } = JSON.parse(
      readFileSync(new URL('../formats/cursors.json', import.meta.url), 'utf8'),
    )
    await run('drop table if exists t', `create table t (${columns})`, `insert into t values ${rows}`)
    const T = schema('t', {
      id: field.id(),
      at: field.datetime(),
      big: field.bigint(),
      price: field.decimal(),
      name: field.text().nullable(),
      bytes: field.bytes(),
      data: field.jsonb(),
      list: field.array(field.text()),
    })
    for (const { by, direction, after, rest } of cursors)
      expect(ids((await repo.paginateByCursor(from(T).orderBy(by, direction), { after })).rows), after).toEqual(rest)
  })

  test('a child whose key is sent in another case is the same child', async () => {
    await run(
      'create table teams (id int primary key)',
      'create table members (name citext primary key, team_id int, n int default 0)',
      'insert into teams values (1)',
      "insert into members values ('Ann', 1, 7)",
    )
    const Team = schema('teams', { id: field.id(), members: hasMany(() => Member, 'team_id') })
    const Member = schema('members', {
      name: field.text().primaryKey(),
      team_id: field.integer(),
      n: field.integer().default(0),
    })
    const team = cast(Team, await repo.get(from(Team).preload('members'), 1), { members: [{ name: 'ann' }] }, [])
    const { value } = await repo.update(
      team.castAssoc('members', (data, params) => cast(Member, data, params, ['name']), { onReplace: 'delete' }),
    )
    expect(value.members).toEqual([{ name: 'Ann', team_id: 1, n: 7 }])
  })

  test('generate leaves citext as it is', async () => {
    const up =
      'sql`create extension citext`, sql`create table users (email citext not null unique, tags citext[] not null)`'
    const folder = folderWith({
      '20260101000000_a.ts': `import { sql } from 'kilonova/data'\nexport default { format: 1, up: [${up}] }`,
    })
    const schemas = [schema('users', { email: field.text().unique(), tags: field.array(field.string()) })]
    const scratch = repoForTest({ url: await databaseForTest() })
    expect(await generateMigration({ folder, name: 'b', schemas, scratch })).toBeNull()
  })
})
