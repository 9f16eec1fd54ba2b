import { readdirSync, readFileSync } from 'node:fs'
import { field, generateMigration, migrator, schema, sql } from 'kilonova/data'
import { beforeEach, expect, test } from 'vitest'
import { readCatalog } from '../../../src/data/migration/catalog.ts'
import { emptyDatabase } from '../../support/database.ts'
import { folderWith } from '../../support/serve.ts'

/** Generating on top of a migration that someone wrote. */
export function generating(db) {
  let folder
  const migrate = () => migrator(db.repo, folder).migrate()
  async function handWritten(...statements) {
    const up = statements.map((statement) => `sql.unsafe(${JSON.stringify(statement)})`)
    folder = folderWith({
      '20260101000000_start.ts': `import { sql } from 'kilonova/data'\nexport default { format: 1, up: [${up}] }`,
    })
    await migrate()
  }
  async function generate(schemas, options) {
    const path = await generateMigration({ folder, name: 'step', schemas, scratch: db.repo, ...options })
    return path && readFileSync(path, 'utf8').split('down:')[0]
  }
  const definitions = async (table) => (await readCatalog(db.repo)).get(table).rules.map(({ definition }) => definition)

  beforeEach(() => emptyDatabase(db.repo))

  test('what the schemas do not say is left as it is', async () => {
    await handWritten(
      "create domain email as text check (value like '%@%')",
      "create type mood as enum ('ok', 'sad')",
      `create table users (id serial primary key, email email not null, name varchar not null default 'new', code char(2) not null,
        age smallint not null, seen timestamp(3) not null, data json not null, mood mood not null default 'ok', opens time not null,
        sorted text collate "C" not null, next_age int generated always as (age + 1) stored, n bigint generated always as identity)`,
      'create unique index by_email on users (email) include (name)',
      'create index by_name on users using hash (name)',
      `create table posts (id bigint generated always as identity constraint pk primary key, slug text not null constraint one_slug unique deferrable,
        user_id int not null constraint fk references users match full on update cascade on delete cascade deferrable)`,
      'create index by_user on posts (user_id desc)',
      'create view names as select id, name from users',
    )
    const User = schema('users', {
      id: field.id(),
      email: field.text().unique(),
      name: field.string().index(),
      code: field.string(),
      age: field.integer(),
      seen: field.datetime(),
      data: field.jsonb(),
      mood: field.enum(['ok', 'sad']).default('ok'),
      opens: field.string(),
      sorted: field.text(),
      next_age: field.integer().nullable().default(sql`0`),
      n: field.bigint(),
    })
    const Post = schema('posts', { id: field.id(), slug: field.text().unique(), user_id: field.references(() => User) })
    const Name = schema('names', { id: field.id(), name: field.text() })
    expect(await generate([User, Post, Name])).toBeNull()
  })

  test('a foreign key keeps its other clauses when its onDelete changes, which is asked about', async () => {
    await handWritten(
      'create table a (id text primary key)',
      'create table b (a_id text not null constraint fk references a on update cascade deferrable)',
    )
    const A = schema('a', { id: field.text().primaryKey() })
    const B = schema('b', { a_id: field.text().references(() => A, { onDelete: 'cascade' }) })
    await expect(generate([A, B])).rejects.toThrow(/b\.fk would change to ON DELETE CASCADE.*--alter/s)
    await generate([A, B], { alter: ['b.fk'] })
    await migrate()
    expect(await definitions('b')).toEqual([
      'FOREIGN KEY (a_id) REFERENCES a(id) ON UPDATE CASCADE ON DELETE CASCADE DEFERRABLE',
    ])
  })

  test.each([
    ['a int not null', { a: field.integer().nullable() }, {}, 't.a', 'accept null'],
    ['a time not null', { a: field.integer() }, {}, 't.a', 'change from time'],
    ["a text not null default '1'", { a: field.integer() }, {}, 't.a', 'lose its default'],
    ['a serial', { a: field.integer().default(1) }, {}, 't.a', 'lose its default nextval'],
    [
      'a int not null constraint big check (a > 9)',
      { a: field.integer() },
      { checks: { big: sql`a > 0` } },
      't.big',
      'change from CHECK',
    ],
  ])('loosening "%s" is asked about', async (column, shape, options, name, words) => {
    await handWritten(`create table t (${column})`)
    const schemas = [schema('t', shape, options)]
    await expect(generate(schemas)).rejects.toThrow(`${name} would ${words}`)
    expect([await generate(schemas, { keep: [name] }), readdirSync(folder).length]).toEqual([null, 1])
    await generate(schemas, { alter: [name] })
    expect(await generate(schemas)).toBeNull()
  })

  test("a default from a sequence is that sequence's", async () => {
    await handWritten('create sequence invoice_numbers start 5000')
    const schemas = [schema('invoices', { number: field.integer().default(sql`nextval('invoice_numbers')`) })]
    await generate(schemas)
    expect(await generate(schemas)).toBeNull()
    expect(await db.repo.query(sql`insert into invoices default values returning number`)).toEqual([{ number: 5000 }])
  })

  test('a migration that cannot run is not written', async () => {
    await handWritten(
      'create table t (a int not null, b int not null)',
      'create index two on t (a, b)',
      'create view v as select a from t',
      'insert into t values (1, 1)',
    )
    const [a, b] = [field.integer(), field.integer()]
    const keep = ['t.two']
    await expect(generate([schema('t', { a: field.text(), b })], { keep })).rejects.toThrow(/way up.*used by a view/)
    await expect(generate([schema('t', { a, b, c: a })], { keep })).rejects.toThrow(/way up.*give the column a default/)
    await expect(generate([schema('t', { a })], { keep, drop: ['t.b'] })).rejects.toThrow('t.two is to be kept')
    expect(readdirSync(folder)).toHaveLength(1)
  })

  test.each(['text', 'json'])('%s does not become jsonb while a key is in it twice', async (type) => {
    await handWritten(`create table t (data ${type} not null)`)
    await generate([schema('t', { data: field.jsonb() })], { alter: ['t.data'] })
    await db.repo.query(sql`insert into t values (${'{"a": "\\"\\\\"}'}), (${'[{"a": 1, "a": 2}]'})`)
    await expect(migrate()).rejects.toThrow('values_must_fit')
    await db.repo.query(sql`delete from t where data::text like '[%'`)
    await migrate()
    expect(await db.repo.query(sql`table t`)).toEqual([{ data: { a: '"\\' } }])
  })

  test('down brings back sequences, privileges, statistics and publications', async () => {
    await handWritten(
      'create table t (a int, b int, c serial)',
      'create sequence numbers as integer start 500 increment 5 maxvalue 900 cycle owned by t.a',
      "alter table t alter a set default nextval('numbers'), alter b set statistics 7, alter b set (n_distinct = 3)",
      'grant select, update (b) on t to public',
      'grant usage on numbers to public',
      'create statistics pairs (ndistinct) on a, b from t',
      'create publication feed for table t',
    )
    const state = () =>
      db.repo.query(sql`select array(select s::text from pg_sequences s where sequencename !~ '^kilonova' order by 1) as sequences,
        array(select relacl::text from pg_class where relname in ('t', 'numbers') order by relname) as grants,
        array(select (attacl, attstattarget, 'n_distinct=3' = any(attoptions || '{}'))::text from pg_attribute where attrelid = 't'::regclass and attnum > 0) as columns,
        array(select pg_get_statisticsobjdef(oid) from pg_statistic_ext) as statistics,
        array(select pubname from pg_publication_tables) as feeds, pg_get_serial_sequence('t', 'a') as owned`)
    const before = await state()
    await generate([], { drop: ['t'] })
    await migrate()
    await migrator(db.repo, folder).rollback()
    expect(await state()).toEqual(before)
    await db.repo.query(sql`drop publication feed`)
  })

  test('a list becomes JSON and a list again, and its items convert as single values do', async () => {
    await handWritten('create table t (a text[], b text[])')
    await generate([schema('t', { a: field.jsonb().nullable(), b: field.array(field.datetime()).nullable() })])
    const lists = [[], ['x', 'y "z"'], null]
    for (const a of lists) await db.repo.query(sql`insert into t values (${a}, ${a && ['2020-01-01T10:00:00Z']})`)
    await db.repo.query(sql`insert into t values (null, '{01/02/2020}')`)
    await expect(migrate()).rejects.toThrow('values_must_fit')
    await db.repo.query(sql`delete from t where b = '{01/02/2020}'`)
    await migrate()
    expect(await db.repo.query(sql`table t`)).toEqual(
      lists.map((a) => ({ a, b: a && [new Date('2020-01-01T10:00:00Z')] })),
    )
    for (const unfit of ['[1]', '["a", null]']) {
      await db.repo.query(sql`insert into t values (${unfit})`)
      await expect(migrator(db.repo, folder).rollback()).rejects.toThrow('values_must_fit')
      await db.repo.query(sql`delete from t where a = ${unfit}`)
    }
    await migrator(db.repo, folder).rollback()
    expect(await db.repo.query(sql`select a from t`)).toEqual(lists.map((a) => ({ a })))
  })

  test.each([
    [{ rename: { 't.a': 'b', 't.b': 'a' } }, { t: ['a', 'b'], u: ['c'] }, { a: 2, b: 1 }],
    [{ rename: { 't.a': 'b' }, drop: ['t.b'] }, { t: ['b'], u: ['c'] }, { b: 1 }],
    [{ rename: { t: 'old', u: 't' } }, { old: ['a', 'b'], t: ['c'] }, { c: 3 }],
    [{ rename: { t: 'u', u: 't' } }, { u: ['a', 'b'], t: ['c'] }, { c: 3 }],
    [{ rename: { u: 't' }, drop: ['t'] }, { t: ['c'] }, { c: 3 }],
  ])('a name can be used again: %j', async (options, tables, row) => {
    await handWritten(
      'create table t (id bigint generated by default as identity primary key, a int unique, b int unique)',
      'create table u (id bigint generated by default as identity primary key, c int unique)',
      'insert into t (a, b) values (1, 2)',
      'insert into u (c) values (3)',
    )
    const before = await definitions('t')
    const fields = (names) => Object.fromEntries(names.map((name) => [name, field.integer().nullable().unique()]))
    const schemas = Object.entries(tables).map(([table, names]) => schema(table, { id: field.id(), ...fields(names) }))
    await generate(schemas, options)
    await migrate()
    expect([await db.repo.query(sql`table t`), await generate(schemas)]).toEqual([[{ id: 1, ...row }], null])
    await migrator(db.repo, folder).rollback()
    expect(await definitions('t')).toEqual(before)
  })

  test('down brings back a serial, a collation and a generated column', async () => {
    await handWritten(
      'create table t (id int not null, n serial, name text collate "C", twice int generated always as (n * 2) stored)',
    )
    const before = await readCatalog(db.repo)
    await generate([schema('t', { id: field.integer() })], { drop: ['t.n', 't.name', 't.twice'] })
    await migrate()
    await migrator(db.repo, folder).rollback()
    expect(await readCatalog(db.repo)).toEqual(before)
  })

  test('a wider column is not rewritten, and a comment says what is, and what is locked', async () => {
    await handWritten('create table t (a varchar(255) not null unique, price numeric(8,2) not null, n int not null)')
    const wider = {
      a: field.string({ max: 500 }).unique(),
      price: field.decimal({ precision: 10, scale: 2 }),
      n: field.integer(),
    }
    const file = sql`select pg_relation_filenode('t') as t, pg_relation_filenode('t_a_key') as key`
    const before = await db.repo.query(file)
    expect(await generate([schema('t', wider)])).not.toContain('//')
    await migrate()
    expect(await db.repo.query(file)).toEqual(before)
    const text = await generate([
      schema('t', { ...wider, n: field.bigint().index() }),
      schema('other', { n: field.integer().index() }),
    ])
    expect(text).toMatch(/\/\/ Rewrites "t".*\n.*type bigint.*\/\/ Blocks writes to "t".*\n.*create index "t_n_index"/s)
    expect(text).not.toMatch(/\/\/.*"other"/)
  })

  test.each([
    [field.datetime(), ['2026-03-01T09:30:00.123Z', '2026-03-01 10:30+01:00'], ['01/02/2026', 'now']],
    [field.date(), ['2026-03-01'], ['2026-03-01T09:30']],
    [field.decimal({ precision: 5, scale: 2 }), ['1.5', '0.50'], ['1.555', '007']],
    [field.jsonb(), ['{"b":1,  "a":2}'], ['{']],
    [field.boolean(), ['t', 'no'], ['maybe']],
  ])('text becomes a typed column if only its spelling changes: %#', async (typed, good, bad) => {
    await handWritten('create table t (a text not null)')
    await generate([schema('t', { a: typed })])
    const holding = (values) =>
      db.repo.query(sql`with gone as (delete from t) insert into t select unnest(${values}::text[])`)
    for (const value of bad) await expect(holding([value]).then(migrate), value).rejects.toThrow('failed on its way up')
    await holding(good)
    expect(await migrate()).toHaveLength(1)
    expect(await migrator(db.repo, folder).rollback()).toHaveLength(1)
  })

  const rollback = () => migrator(db.repo, folder).rollback()
  const first = async (text) => (await db.repo.query(sql.unsafe(text)))[0]

  test.each(['serial', 'bigserial'])('a %s key that becomes an identity goes on counting, also back', async (type) => {
    await handWritten(
      `create table t (id ${type} primary key)`,
      'insert into t values (8)',
      "select setval('t_id_seq', 10)",
    )
    await generate([schema('t', { id: field.id() })], { alter: ['t.id'] })
    const next = async () => (await first('insert into t default values returning id')).id
    await migrate()
    const made = await next()
    await rollback()
    expect([made, await next()]).toEqual([11, 12])
  })

  test.each(['text', 'varchar(9)'])('a rule inside the check of a %s enum is asked about', async (type) => {
    await handWritten(
      `create table t (paid boolean not null, state ${type} not null constraint t_state_check check (state in ('new', 'sent') and (state <> 'sent' or paid)))`,
    )
    const T = schema('t', { paid: field.boolean(), state: field.enum(['new', 'sent']) })
    await expect(generate([T])).rejects.toThrow(/t_state_check would change/)
  })

  test('a new type keeps the settings of the column and of its index, up and down', async () => {
    await handWritten(
      'create table t (n integer not null constraint t_n_key unique, body varchar(9) not null)',
      'alter table t replica identity using index t_n_key, cluster on t_n_key, alter body set storage main',
      "comment on index t_n_key is 'ours'",
    )
    const settings = () =>
      first(`select indisreplident, indisclustered, obj_description(indexrelid, 'pg_class') as comment, attstorage::text
        from pg_index, pg_attribute where indrelid = 't'::regclass and attrelid = indrelid and attname = 'body'`)
    const before = await settings()
    await generate([schema('t', { n: field.bigint().unique(), body: field.text() })])
    await migrate()
    const between = await settings()
    await rollback()
    expect([between, await settings()]).toEqual([before, before])
  })

  test('a dropped table comes back with its policies, triggers, partitions and settings', async () => {
    await handWritten(
      'create table t (id bigint generated always as identity (start 500 increment 5), owner text) with (fillfactor = 70)',
      'alter table t enable row level security, force row level security',
      'create policy mine on t as restrictive for update using (owner = current_user) with check (id > 0)',
      'create trigger quiet before update on t for each row execute function suppress_redundant_updates_trigger()',
      "comment on column t.owner is 'a role'",
      'create table parts (n integer) partition by range (n)',
      'create table low partition of parts for values from (0) to (9)',
    )
    const structure = () =>
      first(`select relrowsecurity, relforcerowsecurity, reloptions, col_description(oid, 2),
        (select json_agg(p) from pg_policies p) as policies, (select pg_get_triggerdef(oid) from pg_trigger where tgname = 'quiet'),
        (select array[seqstart, seqincrement] from pg_sequence where seqrelid = pg_get_serial_sequence('t', 'id')::regclass) as steps,
        (select pg_get_expr(relpartbound, oid) from pg_class where relname = 'low')
        from pg_class where oid = 't'::regclass`)
    const before = await structure()
    await generate([], { drop: ['t', 'parts'] })
    await migrate()
    await rollback()
    expect(await structure()).toEqual(before)
  })

  test('a backslash in a default means the same under any setting, and bytes become their text', async () => {
    await handWritten('create table t (data bytea not null)', "insert into t values ('hello')")
    const text = await generate([schema('t', { data: field.text(), path: field.text().default('C:\\new') })])
    expect(text).toContain(String.raw`default E'C:\\\\new'`)
    await migrate()
    expect(await first('table t')).toEqual({ data: 'hello', path: 'C:\\new' })
  })

  test('an enum can be renamed and gain a member in one step', async () => {
    await handWritten()
    await generate([schema('t', { state: field.enum(['a', 'b']) })])
    await generate([schema('t', { stage: field.enum(['a', 'b', 'c']) })], { rename: { 't.state': 'stage' } })
    await migrate()
    expect(await definitions('t')).toEqual([expect.stringMatching(/stage.*'c'/)])
  })

  test('renames may form a chain, and say when a trigger or a view is concerned', async () => {
    await handWritten(
      'create table t (a text not null, b integer not null)',
      'create trigger quiet before update on t for each row execute function suppress_redundant_updates_trigger()',
      'create view v as select b from t',
    )
    const rename = { 't.a': 'b', 't.b': 'c' }
    await expect(generate([schema('t', { b: field.text(), c: field.bigint() })], { rename })).rejects.toThrow(
      /Drop the view/,
    )
    expect(await generate([schema('t', { b: field.text(), c: field.integer() })], { rename })).toMatch(/trigger/)
  })

  test('a number becomes a boolean and a value a list, and back', async () => {
    await handWritten('create table t (flag integer not null, tag text)', "insert into t values (1, 'a,b'), (0, null)")
    const rows = () => db.repo.query(sql`table t`)
    const before = await rows()
    await generate([schema('t', { flag: field.boolean(), tag: field.array(field.text()).nullable() })])
    await migrate()
    expect(await rows()).toEqual([
      { flag: true, tag: ['a,b'] },
      { flag: false, tag: null },
    ])
    await rollback()
    expect(await rows()).toEqual(before)
  })

  test('a key changes type under a foreign key that is kept', async () => {
    await handWritten('create table a (n integer not null unique)', 'create table b (n integer references a (n))')
    expect(await generate([schema('a', { n: field.bigint().unique() })], { keep: ['b'] })).toContain('type bigint')
  })
}
