import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import fc from 'fast-check'
import { change, createRepo, expr, field, from, generateMigration, migrator, schema, sql } from 'kilonova/data'
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest'
import { schemasBeside } from '../../src/cli/project.ts'
import { pull } from '../../src/cli/pull/pull.ts'
import { generate } from '../../src/data/migration/generate.ts'
import { findDrift } from '../../src/data/structure/drift.ts'
import { readStructure } from '../../src/data/structure/structure.ts'
import { databaseForTest, emptyDatabase, newDatabase, repoForTest } from '../support/database.ts'
import { folderWith } from '../support/serve.ts'
import { services } from '../support/services.ts'
import { makeUntidy } from '../support/untidy.ts'

const NO_DRIFT = { schemas: [], history: [], database: [] }

describe.each([['the embedded database'], ...(services.DATABASE_URL ? [['a server']] : [])])('adopting %s', (where) => {
  let [repo, scratch, server, root] = []
  beforeAll(async () => {
    server = where === 'a server' ? await newDatabase() : undefined
    repo = createRepo({ url: server?.url })
    scratch = createRepo()
  })
  afterAll(async () => {
    await Promise.all([repo.close(), scratch.close()])
    await server?.drop()
  })
  async function startAgain() {
    root = folderWith()
    await Promise.all([emptyDatabase(repo), emptyDatabase(scratch)])
  }
  beforeEach(startAgain)

  const run = async (...statements) => {
    for (const statement of statements) await repo.query(sql.unsafe(statement))
  }
  const folder = () => join(root, 'migrations')
  const pulled = (options) => pull(repo, { root, scratch, namespaces: [], keepsNames: false, ...options })
  const schemas = () => schemasBeside(join(root, 'app.ts'))
  const source = (name) => readFileSync(join(root, 'schemas', name), 'utf8')
  const generated = async (options) =>
    generate({ folder: folder(), name: 'next', schemas: Object.values(await schemas()), scratch, ...options })
  async function drift(given) {
    await emptyDatabase(scratch)
    return findDrift(repo, scratch, folder(), given ?? Object.values(await schemas()))
  }
  const structure = async () =>
    (await readStructure(repo)).map(({ statements, privileges }) => [statements, privileges])

  test('an untidy database is left as it was, and there is nothing to generate', async () => {
    await makeUntidy(repo)
    const before = await structure()
    const { undescribed, opaque, omitted, unsettled } = await pulled()
    expect(await structure()).toEqual(before)
    expect([omitted, unsettled, opaque]).toEqual([[], [], ['actor.address (address)', 'actor.seen_from (inet)']])
    expect(undescribed.filter((line) => !line.includes(' ')).sort()).toEqual([
      '_prisma_migrations',
      'billing.User.one_at_a_time',
      'film.film_sorted',
    ])
    expect(undescribed).toContain('trigger slugged on film')
    expect(await generated()).toEqual({ path: null, warnings: [], left: [] })
    expect(await drift()).toEqual(NO_DRIFT)
  })

  test('a domain over citext ignores case beside any constant, also one that it would not store', async () => {
    await run(
      'create extension citext',
      "create domain email as citext check (value like '%@%')",
      "create table users as select 'Ann@x'::email as address",
    )
    await pulled()
    const users = from((await schemas()).User)
    const count = (text) => repo.count(users.where((user) => user.address.is('=', expr.value(text))))
    expect([await count('ANN@X'), await count('ann')]).toEqual([1, 0])
    const others = users.select('address').except(users.select(() => ({ address: expr.value('ANN@X') })))
    expect(await repo.all(others)).toEqual([])
  })

  test('a range without a zone is compared with instants, as UTC', async () => {
    await run(
      "create table stays as select '[2024-01-01,2024-02-01)'::tsrange as during, '2024-01-01'::timestamp as at, '2024-01-01Z'::timestamptz as zoned",
    )
    await pulled()
    const stays = from((await schemas()).Stay)
    const [first, before] = [new Date('2024-01-01Z'), new Date('2023-12-31T23:59Z')]
    const queries = [
      stays.where('during', 'contains', first),
      stays.where('during', 'contains', { lower: first, upper: new Date('2024-01-02Z') }),
      stays.where((stay) => stay.during.is('contains', stay.at)),
      stays.where((stay) => stay.during.is('contains', stay.zoned)),
      stays.where('during', 'contains', before),
      stays.where('during', 'overlaps', { lower: before, upper: first }),
    ]
    const { value } = await repo.transaction(async () => {
      await run("set local timezone = 'America/Denver'")
      return Promise.all(queries.map((query) => repo.count(query)))
    })
    expect(value).toEqual([1, 1, 1, 1, 0, 0])
  })

  test("a check that a table inherits is its parent's to declare", async () => {
    await run('create table items (n int check (n > 0))', 'create table books () inherits (items)')
    await pulled()
    const { Book } = await schemas()
    const Item = schema(
      'items',
      { n: field.integer().nullable() },
      { checks: { items_n_check: sql`n > 0`, small: sql`n < 50` } },
    )
    await generated({ schemas: [Item, Book] })
    await migrator(repo, folder()).migrate()
    expect(await drift([Item, Book])).toEqual(NO_DRIFT)
  })

  test('a default may call a function that reads its own table', async () => {
    await run(
      'create table docs (id int primary key)',
      'create function next_id() returns int language sql begin atomic select coalesce(max(id), 0) + 1 from docs; end',
      'alter table docs alter id set default next_id()',
    )
    expect(await pulled()).toMatchObject({ unsettled: [] })
    expect(await drift()).toEqual(NO_DRIFT)
    await emptyDatabase(repo)
    await migrator(repo, folder()).migrate()
    expect(await repo.query(sql`insert into docs default values returning id`)).toEqual([{ id: 1 }])
  })

  test('a key that inheriting tables may repeat is pointed out', async () => {
    await run('create table items (id int primary key)', 'create table books () inherits (items)')
    expect((await pulled()).cautions).toEqual([expect.stringMatching(/inherit from items.*both rows/)])
  })

  // These came with PostgreSQL 18.
  if (where === 'the embedded database')
    test('a NOT NULL that holds only in part, and a virtual column, stay so', async () => {
      await run(
        'create table items (id int, old int, own int, twice int generated always as (id * 2) virtual, constraint here not null own no inherit)',
        'create table books () inherits (items)',
        'insert into items values (1, null, 1)',
        'alter table items add constraint from_now not null old not valid',
      )
      expect(await pulled()).toMatchObject({ unsettled: [] })
      expect(source('item.ts')).toMatch(
        /old: field.integer\(\).nullable\(\),\s+own: field.integer\(\),\s+twice: .*generated/,
      )
      expect(await drift()).toEqual(NO_DRIFT)
      await emptyDatabase(repo)
      await migrator(repo, folder()).migrate()
      const rules = sql`select pg_get_constraintdef(oid) as rule from pg_constraint where conrelid = 'items'::regclass order by 1`
      expect(await repo.query(rules)).toEqual([{ rule: 'NOT NULL old NOT VALID' }, { rule: 'NOT NULL own NO INHERIT' }])
    })

  test('the schemas read as a person would write them', async () => {
    await makeUntidy(repo)
    await pulled()
    expect(['film.ts', 'user.ts', 'billing-user.ts', 'enums.ts'].map(source).join('\n')).toMatchSnapshot()
  })

  test('the schemas read and write the rows', async () => {
    await makeUntidy(repo)
    await pulled()
    const { Actor, BillingUser, Film, FilmList, Language, OrderDetail, Plan, User } = await schemas()
    const saved = async (changeset) => {
      const result = await repo.insert(changeset)
      expect(result.error?.errors).toBeUndefined()
      return result.value
    }
    const film = await saved(
      change(Film, {}, { title: 'Été Indien', length: 'PT1H30M', tags: ['a'] })
        .putAssoc('language', change(Language, {}, { name: 'French' }))
        .putAssoc('actors', [change(Actor, {}, { firstName: 'Ann', seenFrom: '127.0.0.1' })]),
    )
    expect(film).toMatchObject({ cost: '0.00', rate: '4.99', mood: "it's fine", isShort: false, length: 'PT1H30M' })
    expect(film).toMatchObject({ words: "'ete':1 'indien':2", language: { name: 'French', code: 'en' } })
    expect(film.slug).toMatch(/-indien$/)
    expect(await repo.all(from(FilmList).select('title', 'actors'))).toEqual([{ title: 'Été Indien', actors: 'Ann' }])
    const user = await saved(change(User, {}, { email: 'Ann@example.com', zipCode: '0150', passwordHash: 'x' }))
    expect(JSON.stringify(user)).not.toContain('passwordHash')
    expect((await repo.insert(change(User, {}, { email: 'ann@EXAMPLE.com' }))).error.errors).toEqual({
      email: ['has already been taken'],
    })
    const plan = await saved(change(Plan, {}, { monthlyPrice: '9.5', place: 1 }))
    expect(plan).toMatchObject({ id: 100, ticket: 500 })
    const during = { lower: new Date('2026-01-01Z'), upper: null, bounds: '[)' }
    const values = { accountId: user.id, tenantId: plan.tenantId, planId: plan.id, during }
    expect((await repo.insert(change(BillingUser, {}, { ...values, planId: 1 }))).error.errors).toEqual({
      tenantId: ['does not exist'],
    })
    await saved(change(BillingUser, {}, values))
    expect(await repo.all(from(BillingUser).preload('account'))).toMatchObject([
      { during, account: { zipCode: '0150' } },
    ])
    expect(await saved(change(OrderDetail, {}, { orderId: 1, aB: 'x' }))).toEqual({ orderId: 1, aB: 'x' })
  })

  test('the baseline builds an empty database, is only recorded in a copy, and refuses one that is half there', async () => {
    await makeUntidy(repo)
    await pulled()
    await run('drop table kilonova_migrations', "insert into language (name) values ('kept')")
    expect(await migrator(repo, folder()).migrate()).toHaveLength(1)
    expect(await repo.query(sql`select from language`)).toHaveLength(1)
    await expect(migrator(repo, folder()).rollback()).rejects.toThrow('has no down')
    await run('drop table kilonova_migrations', 'drop table profiles')
    await expect(migrator(repo, folder()).migrate()).rejects.toThrow('lacks profiles')
    await emptyDatabase(repo)
    await migrator(repo, folder()).migrate()
    expect(await drift()).toEqual(NO_DRIFT)
  })

  test('what no schema describes outlasts later migrations and renames, until it is dropped', async () => {
    await run('create table a (id int primary key, name text)', 'create index sorted on a (name collate "C")')
    await pulled()
    const shape = { id: field.integer().primaryKey(), name: field.text().nullable() }
    const step = async (table, more, options) => {
      await generated({ schemas: [schema(table, { ...shape, ...more })], ...options })
      await migrator(repo, folder()).migrate()
      return (await repo.query(sql`select from pg_indexes where indexname = 'sorted'`)).length
    }
    expect(await step('b', {}, { rename: { a: 'b' } })).toBe(1)
    expect(await step('b', { n: field.integer().nullable() })).toBe(1)
    expect(await step('b', {}, { drop: ['b.n', 'b.sorted'] })).toBe(0)
  })

  test('check names each kind of drift', async () => {
    await makeUntidy(repo)
    await pulled()
    await run(
      'alter table actor add column age int, alter column first_name drop not null',
      'drop index film_language',
      'create table stray (id serial primary key)',
      `alter type "Mood" add value 'new'`,
      'create or replace function film_count() returns bigint language sql as $$ select 1::bigint $$',
      'alter table film disable trigger slugged',
      'drop policy own on billing."User"',
      "create table payment_2025 partition of payment for values from ('2025-01-01') to ('2026-01-01')",
    )
    const later = "import { sql } from 'kilonova/data'\nexport default { format: 1, up: [sql`create table later ()`] }"
    writeFileSync(join(folder(), '29990101000000_later.ts'), later)
    const found = await drift([...Object.values(await schemas()), schema('wanted', { n: field.integer() })])
    expect(found.history).toEqual(['29990101000000_later has not run'])
    expect(found.schemas).toEqual(['later is in no schema', expect.stringContaining('create table "wanted"')])
    expect(found.database.map((line) => line.replace(/:.*/, '')).sort()).toEqual([
      'column actor.age is in no migration',
      'column actor.first_name differs',
      'function film_count() differs',
      'index film_language is missing from the database',
      'policy own on billing."User" is missing from the database',
      'sequence stray_id_seq is in no migration',
      'table stray is in no migration',
      'trigger slugged on film differs',
      'type "Mood" differs',
    ])
  })

  test('one namespace can be taken, with what it needs from others', async () => {
    await run(
      'create schema auth',
      'create table auth.users (id uuid primary key)',
      'create table auth.tokens (id int)',
      'create table notes (user_id uuid references auth.users)',
    )
    await expect(pulled({ namespaces: ['nope'] })).rejects.toThrow('no schema "nope"')
    await pulled({ namespaces: ['public'], keepsNames: true })
    expect(readdirSync(join(root, 'schemas'))).toEqual(['note.ts'])
    expect(source('note.ts')).toContain('user_id: field.uuid().nullable(),')
    expect([(await generated()).path, await drift()]).toEqual([null, NO_DRIFT])
  })

  const HOST = [
    'create schema auth',
    'create table auth.users (id int primary key)',
    "create function auth.claims() returns text language sql as $$ select 'admin' $$",
    'create function auth.role() returns text language sql as $$ select auth.claims() $$',
  ]

  test("what ties the app to its host's schema is taken, and the host's own is made only where it is missing", async () => {
    await run(
      ...HOST,
      'create policy mine on auth.users using (true)',
      'create table profiles (id int primary key references auth.users)',
      "create function is_admin() returns boolean language sql as $$ select auth.role() = 'admin' $$",
      'create function welcome() returns trigger language plpgsql as $$ begin insert into profiles values (new.id); return new; end $$',
      'create trigger signed_up after insert on auth.users for each row execute function welcome()',
    )
    expect((await pulled({ namespaces: ['public'] })).omitted).toEqual(['policy mine on auth.users'])
    expect(await drift()).toEqual(NO_DRIFT)
    for (const given of [[], HOST]) {
      await emptyDatabase(repo)
      await run(...given)
      await migrator(repo, folder()).migrate()
      await run('insert into auth.users values (7)')
      expect(await repo.query(sql`select id, is_admin() from profiles`)).toEqual([{ id: 7, is_admin: true }])
    }
  })

  test('a privilege that was taken away is not given back by default privileges, or on the schema', async () => {
    const defaults = 'alter default privileges in schema public grant all on tables to pg_monitor'
    await run(
      defaults,
      'create table secrets (id int)',
      'revoke all on secrets from pg_monitor',
      'grant create on schema public to pg_monitor',
    )
    await pulled()
    await emptyDatabase(repo)
    await run(defaults, 'grant usage on schema public to public')
    await migrator(repo, folder()).migrate()
    const held = sql`select has_table_privilege('pg_monitor', 'secrets', 'select') as reads,
      has_schema_privilege('pg_monitor', 'public', 'create') as creates, has_schema_privilege('public', 'public', 'usage') as open`
    expect(await repo.query(held)).toEqual([{ reads: false, creates: true, open: false }])
  })

  test('an extension on the search path is on it again, also when the embedded database is next opened', async () => {
    const source = repoForTest({ url: server && (await databaseForTest()), poolSize: 1 })
    for (const text of [
      'create schema extensions',
      'create extension citext schema extensions',
      'set search_path = public, extensions',
      'create table users (name citext)',
    ])
      await source.query(sql.unsafe(text))
    await pull(source, { root, scratch, namespaces: [], keepsNames: false })
    const place = { url: server && (await databaseForTest()), dataDir: folderWith() }
    const builder = repoForTest(place)
    await migrator(builder, folder()).migrate()
    await builder.close()
    const [rebuilt, { User }] = [repoForTest(place), await schemas()]
    await rebuilt.insertAll(User, [{ name: 'Ann' }])
    expect(
      await rebuilt.count(
        from(User)
          .where({ name: 'ann' })
          .where((user) => user.name.is('=', expr.value('ANN'))),
      ),
    ).toBe(1)
    const more = [User, schema('tags', { name: field.citext() })]
    expect(await generateMigration({ folder: folder(), name: 'tags', schemas: more })).toContain('tags')
  })

  test("other tools' habits: a shared sequence, json, a creation time, a key past 2^53, a view's key", async () => {
    await run(
      "create type mood as enum ('ok')",
      'create domain feeling as mood',
      `create table cities (id bigserial primary key, "createdAt" timestamp(3) not null default current_timestamp, number serial,
        data json, feels feeling, names text[])`,
      'create table capitals (state text) inherits (cities)',
      'create view places as select id from cities',
      'create table events (event_id bigserial primary key)',
      "select setval('events_event_id_seq', 9007199254740993)",
      `insert into cities ("createdAt", data, feels, names) values ('2001-01-01', '{"a": 2}', 'ok', '{a,NULL}')`,
    )
    expect((await pulled()).unsettled).toEqual([])
    const { City, Event, Place } = await schemas()
    const city = await repo.one(City)
    const cities = from(City)
      .where({ data: city.data, feels: 'ok', names: city.names })
      .where('data', 'contains', { a: 2 })
    expect([await repo.count(cities.where((it) => it.data.at('a').is('=', 2))), await repo.one(Place)]).toEqual([
      1,
      { id: city.id },
    ])
    const { value } = await repo.insert(change(City, {}, { id: 1 }), {
      onConflict: { target: 'id', action: 'replaceAll' },
    })
    expect(value).toMatchObject({ createdAt: city.createdAt, number: 1, data: null })
    expect((await repo.insert(change(Event, {}, {}))).value).toEqual({ eventId: 9007199254740994n })
  })

  test('what would mislead in silence is named, and what cannot be described is left to the baseline', async () => {
    await run(
      'create schema extensions',
      'create extension citext schema extensions',
      'create table t (id serial primary key, name extensions.citext, seen timestamp, grid int[], parent int references t)',
      "create function whole(t) returns int language sql immutable as 'select $1.id'",
      'create index by_whole on t (whole(t))',
      "insert into t (grid) values ('{{1,2},{3,4}}'), ('{{1,2},{3,4}}')",
    )
    await expect(run('create unique index concurrently broken on t (grid)')).rejects.toThrow('23505')
    const { cautions, undescribed, unsettled } = await pulled()
    for (const name of ['t.seen', 't.grid', 'extensions', 'broken'])
      expect(cautions).toContainEqual(expect.stringContaining(name))
    expect([unsettled, undescribed, await drift()]).toEqual([[], expect.arrayContaining(['t.by_whole']), NO_DRIFT])
    const { T } = await schemas()
    expect(await repo.count(from(T).where({ grid: (await repo.get(T, 1)).grid }))).toBe(2)
    await run('alter table t disable trigger all')
    expect((await drift()).database).toEqual([
      'constraint t_parent_fkey on t is not enforced, since its triggers are disabled',
    ])
  })

  test('keys of unlike types find their rows, a view takes its defaults, and secrets and a local zone are noticed', async () => {
    await run(
      'create unlogged table codes (id serial, code char(4) primary key, n numeric unique, secret_access_key text, refresh_tokens text[], token_type text)',
      'create unlogged table uses (code varchar(9) references codes)',
      'create unlogged table counts (n int references codes (n))',
      'create view shown as select id, code from codes',
      "insert into codes (code, n) values ('ab', 1.0)",
      "insert into uses values ('ab  '), ('ab')",
      'insert into counts values (1)',
    )
    const setZone = (to) => run(`do $$ begin execute format('alter database %I ${to}', current_database()); end $$`)
    await setZone('set timezone = "Asia/Tokyo"')
    const { cautions, paths } = await pulled().finally(() => setZone('reset timezone'))
    expect(cautions).toContainEqual(expect.stringContaining('?TimeZone=Asia/Tokyo'))
    expect(readFileSync(paths.at(-1), 'utf8')).toContain('create unlogged sequence')
    const { Code, Shown } = await schemas()
    const code = await repo.one(from(Code).preload('uses', 'counts'))
    expect([
      code.uses.length,
      code.counts.length,
      Object.keys(code).filter((name) => /secret|token/i.test(name)),
    ]).toEqual([2, 1, ['tokenType']])
    expect(await repo.insertAll(Shown, [{ code: 'c' }, { id: 50, code: 'd' }], { returning: ['id'] })).toEqual([
      { id: 2 },
      { id: 50 },
    ])
  })

  test('what a partition has of its own is rebuilt, and a migration says when it takes that away', async () => {
    await run(
      "create table p (k int, v varchar(10) default 'p', w int) partition by list (k)",
      'create table p1 partition of p for values in (1)',
      "alter table p1 alter v set default 'one'",
      'create unique index p1_w on p1 (w)',
      "create function mark() returns trigger language plpgsql as $$ begin new.v := 'marked'; return new; end $$",
      'create trigger marked before insert on p for each row execute function mark()',
      'alter table p1 disable trigger marked',
      'create type pair as (a int)',
      'create table typed of pair',
    )
    await pulled()
    await emptyDatabase(repo)
    await migrator(repo, folder()).migrate()
    expect(await repo.query(sql`insert into p1 (k) values (1) returning v`)).toEqual([{ v: 'one' }])
    expect(await repo.query(sql`select from pg_class where reloftype = 'pair'::regtype`)).toHaveLength(1)
    const P = schema('p', { k: field.integer().nullable(), v: field.string({ max: 5 }).nullable().default('p') })
    const { warnings } = await generated({ schemas: [P, (await schemas()).Typed], drop: ['p.w'] })
    for (const lost of ["set default 'one'", 'index p1_w'])
      expect(warnings).toContainEqual(expect.stringContaining(lost))
  })

  test("an index's options that the schema no longer says are listed, and go when asked or with their column", async () => {
    await run(
      'create table t (k int, a int, b int)',
      'create index one on t (k) include (a)',
      'create index two on t (a) include (b)',
    )
    await pulled()
    const T = schema('t', {
      k: field.bigint({ as: 'number' }).nullable().index(),
      a: field.integer().nullable().index(),
    })
    expect((await generated({ schemas: [T], drop: ['t.b'] })).left).toEqual([expect.stringContaining('t.one')])
    await generated({ schemas: [T], alter: ['t.one'] })
    await migrator(repo, folder()).migrate()
    expect(
      await repo.query(sql`select indexdef like '%INCLUDE%' as has from pg_indexes where tablename = 't'`),
    ).toEqual([{ has: false }, { has: false }])
    expect(await repo.insertAll(T, [{ k: 2 ** 40 }])).toBe(1)
  })

  test('a serial key that becomes an identity counts on as it would have, and what it leaves behind is said', async () => {
    await run(
      'create table a (id serial primary key)',
      "select setval('a_id_seq', 5000, false)",
      'create table b (id serial primary key)',
      'alter sequence b_id_seq increment 10 restart 3',
      'insert into b default values',
      "create table c (n int default nextval('b_id_seq'), at timestamp default (now() at time zone 'utc'))",
    )
    await pulled()
    const [A, B] = ['a', 'b'].map((table) => schema(table, { id: field.id({ type: 'integer' }) }))
    const C = schema('c', {
      n: field.integer().nullable(),
      at: field.datetime().nullable().default(sql`now() at time zone 'utc'`),
    })
    const { warnings } = await generated({ schemas: [A, B, C], alter: ['a.id', 'b.id', 'c.at'] })
    for (const path of ['c.n', 'c.at']) expect(warnings).toContainEqual(expect.stringContaining(path))
    await migrator(repo, folder()).migrate()
    const next = async (table) => (await repo.insert(change(table, {}, {}))).value.id
    expect([await next(A), await next(B)]).toEqual([5000, 13])
  })

  test('a materialized view that fails on no rows, and a cast, stop neither the pull nor the check', async () => {
    await run(
      'create table a (id int)',
      'insert into a values (1)',
      'create materialized view share as select 100 / count(*) as part from a',
      'create view v as select id from a',
      'create cast (varchar as uuid) with inout as implicit',
    )
    onTestFinished(() =>
      Promise.all([repo, scratch].map((each) => each.query(sql`drop cast if exists (varchar as uuid)`))),
    )
    await pulled()
    expect(await drift()).toEqual(NO_DRIFT)
  })

  test('an upsert takes a pulled index on an expression, and keeps a number from a sequence of its own', async () => {
    await run(
      'create sequence numbers start 1000',
      "create table accounts (id serial primary key, no int not null default nextval('numbers'), email text not null, api_token text)",
      'create unique index by_email on accounts (lower(email) desc) where id > 0',
    )
    expect((await pulled()).cautions).toContainEqual(expect.stringContaining('accounts.api_token'))
    const { Account } = await schemas()
    const options = {
      onConflict: { target: { constraint: 'by_email' }, action: 'replaceAll' },
      returning: ['no', 'email'],
    }
    for (const email of ['ann', 'ANN'])
      expect(await repo.insertAll(Account, [{ email }], options)).toEqual([{ no: 1000, email }])
  })

  test('a schema that the user may not enter is listed and left', async () => {
    await run(
      'create schema hidden',
      'create table hidden.a (id serial)',
      'grant all on schema public to pg_monitor',
      'create table b (id serial)',
    )
    const { value } = await repo.transaction(() => run('set local role pg_monitor').then(() => pulled()))
    expect([value.omitted, readdirSync(join(root, 'schemas'))]).toEqual([['schema hidden'], ['b.ts']])
  })

  test('a pull overwrites nothing, and can be repeated once its files are gone', async () => {
    await expect(pulled()).rejects.toThrow('has no tables')
    await run('create table a (id int)')
    const { paths } = await pulled()
    await expect(pulled()).rejects.toThrow('is already one')
    rmSync(paths.at(-1))
    await expect(pulled()).rejects.toThrow('these exist')
    rmSync(paths[0])
    await pulled()
    expect(await drift()).toEqual(NO_DRIFT)
  })

  test('any schema, migrated and pulled, gives the same database again', async () => {
    const kinds = {
      smallint: () => field.smallint().default(-3),
      bigint: () => field.bigint().default(5n),
      float: () => field.float().storedAs('real').default(0.5),
      decimal: () => field.decimal({ precision: 6, scale: 2 }).default('1.5'),
      string: () => field.string({ max: 9 }).default("it's\\"),
      char: () => field.char(3).default('a'),
      citext: field.citext,
      checked: () => field.enum(['a', "b'"]).default('a'),
      native: () => field.enum(['x', 'y'], { type: 'shared.Kind' }).default('y'),
      natives: () => field.array(field.enum(['p'], { type: 'letter' })).default([]),
      list: () => field.array(field.string()).default(['a']),
      time: () => field.time().default('9:30'),
      interval: () => field.interval().default('P1DT2H'),
      range: () => field.range(field.date()),
      instant: () => field.datetime().default(new Date(0)),
      stamp: () => field.datetime().storedAs('timestamp(3)').default(sql`now()`),
      uuid: field.uuidv7,
      jsonb: () => field.jsonb().default({ a: [1] }),
      bytes: () => field.bytes().default(new Uint8Array([1])),
      generated: () => field.text().generated(sql`case when id is null then 'a' end`),
    }
    const keys = [
      [field.id(), field.bigint()],
      [field.id({ type: 'serial' }), field.integer()],
      [field.id({ type: 'bigserial' }), field.bigint()],
      [field.uuidv7().primaryKey(), field.uuid()],
    ]
    const link = fc.record(
      {
        onDelete: fc.constantFrom('cascade', 'set null'),
        onUpdate: fc.constant('cascade'),
        deferrable: fc.constantFrom('deferred', 'immediate'),
      },
      { requiredKeys: [] },
    )
    const column = fc.record({
      kind: fc.oneof(link, fc.constantFrom(...Object.keys(kinds)), fc.constantFrom(...Object.keys(kinds))),
      modifiers: fc.subarray(['nullable', 'unique', 'index']),
    })
    const table = fc.record({
      columns: fc.dictionary(fc.constantFrom('a_b', 'aB', 'zip code', 'order', '"', 'é.1', 'parent_id'), column),
      key: fc.constantFrom(...keys.keys()),
      extras: fc.subarray(['pair', 'partial', 'method', 'check']),
    })
    const design = fc.dictionary(fc.constantFrom('users', 'User', 'shared.users', '"a.b"."c d"', 'dates'), table, {
      minKeys: 1,
    })
    function build(tables) {
      const entries = Object.entries(tables)
      const made = entries.map(([name, { columns, key, extras }], index) => {
        const next = (index + 1) % entries.length
        const fields = Object.entries(columns).map(([column, { kind, modifiers }], at) => {
          const start =
            typeof kind === 'string' ? kinds[kind]() : keys[entries[next][1].key][1].references(() => made[next], kind)
          return [`f${at}`, modifiers.reduce((each, modifier) => each[modifier](), start.column(column))]
        })
        const has = (extra, value) => (fields.length > 0 && extras.includes(extra) ? [value] : [])
        return schema(
          name,
          { id: keys[key][0], ...Object.fromEntries(fields) },
          {
            indexes: [
              ...has('pair', { on: ['id', 'f0'], unique: true, deferrable: 'deferred' }),
              ...has('partial', {
                on: [{ field: 'f0', direction: 'desc' }, sql`id is null`],
                where: sql`id is not null`,
              }),
              ...has('method', { on: ['id'], using: 'hash' }),
            ],
            checks: Object.fromEntries(has('check', ['has a key', sql`id is not null`])),
          },
        )
      })
      return made
    }
    async function migrated(given) {
      await startAgain()
      await generateMigration({ folder: folder(), name: 'all', schemas: given, scratch })
      await migrator(repo, folder()).migrate()
      expect((await generated({ schemas: given })).path).toBeNull()
    }
    const sorted = async () => (await structure()).map((item) => JSON.stringify(item)).sort()
    /** Without the names of indexes and keys. */
    const unnamed = (items) =>
      items.map((text) => text.replace(/(constraint|index) (\\".*?\\"|\S+)(?= (on|[A-Z]))/g, '$1')).sort()
    await fc.assert(
      fc.asyncProperty(design, async (tables) => {
        await migrated(build(tables))
        const first = await sorted()
        root = folderWith()
        await run('drop table kilonova_migrations')
        expect(await pulled()).toMatchObject({ undescribed: [], opaque: [], unsettled: [] })
        await emptyDatabase(repo)
        await migrator(repo, folder()).migrate()
        expect(await sorted()).toEqual(first)
        // The pulled schemas alone, without their baseline.
        await migrated(Object.values(await schemas()))
        expect(unnamed(await sorted())).toEqual(unnamed(first))
      }),
      { seed: 1, numRuns: 12, endOnFailure: true },
    )
  }, 600_000)
})
