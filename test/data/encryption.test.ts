import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { inspect } from 'node:util'
import fc from 'fast-check'
import {
  cast,
  change,
  count,
  createRepo,
  embedded,
  expr,
  field,
  from,
  generateMigration,
  hasMany,
  max,
  migrator,
  schema,
  sql,
} from 'kilonova/data'
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest'
import { Cipher } from '../../src/data/encryption/cipher.ts'
import { rotateKeys } from '../../src/data/encryption/rotate.ts'
import { generate } from '../../src/data/migration/generate.ts'
import { gatewayOf } from '../../src/data/repo/repo.ts'
import { createTables, emptyDatabase, newDatabase, repoForTest } from '../support/database.ts'
import { folderWith } from '../support/serve.ts'
import { services } from '../support/services.ts'

const [OLD, NEW] = ['o'.repeat(32), 'n'.repeat(32)]
const SECRET = 'hunter2'

const Person = schema('people', {
  id: field.id(),
  name: field.string().default('').unique(),
  ssn: field.string({ max: 20 }).nullable().encrypted().column('social no'),
  salary: field.integer().encrypted().default(100),
  extra: field.jsonb().nullable().encrypted(),
  notes: hasMany(() => Note, 'person_id'),
})
const Note = schema('notes', {
  id: field.id(),
  person_id: field.references(() => Person),
  body: field.text().encrypted(),
})
const people = from(Person)

const KINDS = {
  text: [field.text(), 'kn1.aaaaaaaa.Zoë "\\ 🙂'],
  empty: [field.text(), ''],
  host: [field.text().storedAs('inet'), '127.0.0.1'],
  integer: [field.integer(), -5],
  bigint: [field.bigint(), 2n ** 62n],
  float: [field.float(), 0.1 + 0.2],
  decimal: [field.decimal({ precision: 6, scale: 2 }), '10.50'],
  boolean: [field.boolean(), false],
  date: [field.date(), '2026-02-28'],
  datetime: [field.datetime(), new Date('2026-01-02T03:04:05.678Z')],
  time: [field.time(), '09:30:00'],
  interval: [field.interval(), 'P1DT2H'],
  uuid: [field.uuid(), '0193a0c8-0000-7000-8000-000000000000'],
  enum: [field.enum(['a', 'b']), 'b'],
  jsonb: [field.jsonb(), { a: [1, null, 2n ** 60n] }],
  jsonText: [field.jsonb(), 'true'],
  range: [field.range(field.datetime()), { lower: new Date(0), upper: null, bounds: '[)' }],
  embed: [field.embedsMany(embedded({ at: field.datetime(), n: field.bigint() })), [{ at: new Date(5), n: 1n }]],
}
const kindsWith = (finish, more) =>
  schema('kinds', {
    id: field.id(),
    ...Object.fromEntries(Object.entries(KINDS).map(([name, [it]]) => [name, finish(it)])),
    ...more,
  })
const VALUES = Object.fromEntries(Object.entries(KINDS).map(([name, [, value]]) => [name, value]))
const revealed = (row) => Object.fromEntries(Object.getOwnPropertyNames(row).map((name) => [name, row[name]]))

describe.each([['the embedded database'], ...(services.DATABASE_URL ? [['a server']] : [])])('on %s', (where) => {
  let [repo, place, opened] = []
  const events = []
  async function open(...keys) {
    if (opened === keys.join()) return
    await repo?.close()
    opened = keys.join()
    repo = createRepo({ url: place.url, dataDir: place.dataDir, keys, logQueries: (event) => events.push(event) })
  }
  beforeAll(async () => {
    const dataDir = where === 'a server' ? undefined : mkdtempSync(join(tmpdir(), 'kilonova-'))
    place = dataDir ? { dataDir, drop: () => rmSync(dataDir, { recursive: true }) } : await newDatabase()
  })
  afterAll(() => repo.close().then(place.drop))
  beforeEach(async () => {
    await open(OLD)
    await emptyDatabase(repo)
    await createTables(repo, [Person, Note])
    events.length = 0
  })
  const add = async (values) => (await repo.insert(change(Person, {}, values))).value
  const column = async (query, name) => (await repo.all(query)).map((row) => row[name])

  test('every kind of value comes back as it was', async () => {
    const Kinds = kindsWith((it) => it.encrypted(), {
      bytes: field.bytes().encrypted(),
      list: field.array(field.text().encrypted()),
      instants: field.array(field.datetime()).encrypted(),
      flags: field.array(field.boolean()).encrypted(),
    })
    await createTables(repo, [Kinds])
    const values = {
      ...VALUES,
      bytes: Buffer.from([0, 255]),
      list: ['a,"b', 'NULL', ''],
      instants: [new Date(0)],
      flags: [true, false],
    }
    const { value } = await repo.insert(change(Kinds, {}, values))
    expect([revealed(value), revealed(await repo.get(Kinds, 1))]).toEqual([
      { id: 1, ...values },
      { id: 1, ...values },
    ])
    expect(change(Kinds, value, values).changes).toEqual({})
    const [{ id: _id, ...stored }] = await repo.query(sql`select * from kinds`)
    for (const text of Object.values(stored)) expect(text).toMatch(/^kn1\.[\w-]{8}\.[\w-]{38,}$/)
  })

  test('no way of writing shows a value to the database, a log or JSON, and each way of reading gives it', async () => {
    const ssn = SECRET
    const first = (await repo.insert(change(Person, {}, { ssn }).putAssoc('notes', [{ body: ssn }, { body: ssn }])))
      .value
    const many = Array.from({ length: 1000 }, (_, n) => ({ name: `p${n}`, ssn }))
    const written = [
      first,
      (await repo.update(change(Person, first, { extra: { ssn } }))).value,
      (await repo.findOrCreate(change(Person, {}, { name: 'found', ssn }), { by: 'name' })).value,
      (await repo.findOrCreate(change(Person, {}, { name: 'found' }), { by: 'name' })).value,
      ...(await repo.insertAll(Person, many, { returning: true })),
      ...(await repo.insertAll(Person, [{ name: 'p1', ssn, salary: 1, extra: null }], {
        onConflict: { target: 'name', action: 'replaceAll' },
        returning: ['ssn'],
      })),
      ...(await repo.insertAll(Person, [{ name: 'p2' }], {
        onConflict: { target: 'name', action: { set: { ssn } } },
        returning: true,
      })),
      ...(await repo.updateAll(people.where({ name: 'p3' }), { ssn }, { returning: true })),
    ]
    const read = [
      ...(await repo.all(people.where('ssn', 'is not null').limit(2).distinct())),
      ...(await repo.all(from(people.select({ it: 'ssn' }).limit(1)).select({ ssn: 'it' }))),
      ...(await repo.all(people.where({ id: 1 }).union(people.where({ id: 2 })))),
      ...(await repo.paginateByCursor(Person)).rows,
      ...(await repo.all(
        from(Note).select((note) => ({ ssn: expr.value(people.where({ id: note.person_id }).select('ssn')) })),
      )),
    ]
    for await (const row of repo.stream(people.limit(1))) read.push(row)
    expect(new Set([...written, ...read].map((row) => row.ssn))).toEqual(new Set([ssn]))
    expect((await repo.preload(Person, first, 'notes')).notes.map(({ body }) => body)).toEqual([ssn, ssn])
    const stored = await repo.query(
      sql`select (select json_agg(people) from people) as a, (select json_agg(notes) from notes) as b`,
    )
    const refused = cast(Person, first, { ssn: `${ssn}${'x'.repeat(20)}`, extra: { ssn } }, ['ssn', 'extra'])
    expect(refused.errors).toEqual({ ssn: ['should be at most 20 character(s)'] })
    const seen = [stored, events, written, read, refused, refused.values, refused.changes]
    expect(JSON.stringify(seen) + inspect(seen, { depth: 9, maxArrayLength: null })).not.toContain(SECRET)
    expect(await repo.query(sql`select count(distinct "social no") from people`)).toEqual([{ count: 1002 }])
  })

  test('null stays null, a default is encrypted, and an edit in place is saved', async () => {
    const row = await add({ extra: { list: [1] } })
    expect([row.ssn, row.salary, await repo.count(people.where({ ssn: null }))]).toEqual([null, 100, 1])
    row.extra.list.push(2)
    await expect(repo.update(change(Person, row, {}))).rejects.toThrow('extra')
    await repo.update(change(Person, row, { extra: row.extra }))
    await repo.update(change(Person, { ...row }, { name: 'a copy' }))
    expect(revealed(await repo.get(Person, 1))).toMatchObject({ name: 'a copy', salary: 100, extra: { list: [1, 2] } })
  })

  test.each([
    () => people.where({ ssn: 'x' }),
    () => people.where('salary', '>', 1),
    () => people.where('ssn', 'in', []),
    () => people.where('ssn', 'icontains', 'x'),
    () => people.where((it) => it.name.is('=', it.ssn)),
    () => people.where((it) => it.extra.at('a').is('=', 1)),
    () => people.where((it) => sql`${it.ssn} = ${'x'}`),
    () => people.orderBy('ssn'),
    () => people.groupBy('ssn').select({ n: count() }),
    () => people.distinct('ssn'),
    () => people.select('ssn').distinct(),
    () => people.select('ssn').union(people.select('ssn')),
    () => people.select({ n: count('ssn', { distinct: true }) }),
    () => people.select({ n: max('salary') }),
    () => people.select((it) => ({ n: it.ssn.cast('text') })),
    () => people.select((it) => ({ n: it.ssn.coalesce('x') })),
    () => people.select((it) => ({ n: expr.rowNumber({ partitionBy: it.ssn }) })),
    () => people.where((it) => expr.search(it.ssn, 'x', { language: 'simple' })),
    () => people.join(Note, { as: 'note', on: { 'note.body': 'ssn' } }),
    () => people.where('name', 'in', people.select('ssn')),
  ])('a query that would go wrong in silence is refused: %s', async (query) => {
    await expect((async () => repo.all(query()))()).rejects.toThrow('which is encrypted')
  })

  test('the database can copy an encrypted value, and not make or unmake one', async () => {
    await add({ ssn: SECRET })
    for (const changes of [
      { ssn: sql`'x'` },
      { ssn: (it) => it.name },
      { name: (it) => it.ssn },
      { salary: (it) => it.ssn },
    ])
      await expect(repo.updateAll(Person, changes)).rejects.toThrow('KN_BAD_QUERY')
    const onConflict = { target: 'name', action: { set: { ssn: (_stored, proposed) => proposed.ssn } } }
    expect((await repo.insert(change(Person, {}, { ssn: 'new' }), { onConflict })).value.ssn).toBe('new')
  })

  test('a form gets back what was typed, unless the field is redacted besides', () => {
    const Form = schema('t', {
      note: field.text().encrypted(),
      kept: field.text().encrypted(),
      pin: field.text().redacted().encrypted(),
    })
    const { values } = cast(Form, { kept: 'stored' }, { note: 'typed', pin: '1' }, ['note', 'pin'])
    expect([values.note, values.kept, values.pin, Object.keys(values)]).toEqual(['typed', 'stored', undefined, []])
  })

  test('an encrypted embed is cast like any other', async () => {
    const Place = embedded({ city: field.string(), zip: field.string().nullable() })
    const Home = schema('homes', { id: field.id(), place: field.embedsOne(Place).encrypted() })
    await createTables(repo, [Home])
    const edit = (row, place) =>
      cast(Home, row, { place }, []).castEmbed('place', (it, sent) => cast(Place, it, sent, ['city', 'zip']))
    const { value } = await repo.insert(edit({}, { city: 'Oslo' }))
    await repo.update(edit(value, { zip: '0150' }))
    expect((await repo.one(Home)).place).toEqual({ city: 'Oslo', zip: '0150' })
  })

  test('a spread row, which has left its encrypted fields behind, does not wipe them in an upsert', async () => {
    const copy = { ...(await add({ ssn: SECRET })), name: 'b' }
    for (const action of [
      'replaceAll',
      { replace: ['name', 'ssn'] },
      { set: { ssn: (_stored, proposed) => proposed.ssn } },
    ]) {
      const options = { onConflict: { target: 'id', action } }
      await expect(repo.insertAll(Person, [copy], options)).rejects.toThrow('leaves out "ssn"')
      await expect(repo.insert(change(Person, {}, copy), options)).rejects.toThrow('leaves out "ssn"')
    }
    await repo.insertAll(Person, [copy], { onConflict: { target: 'id', action: { replace: ['name'] } } })
    expect((await repo.one(Person)).ssn).toBe(SECRET)
  })

  test('a write whose row cannot be read back is not kept', async () => {
    await add({ name: 'a' })
    await repo.query(sql`update people set "social no" = 'kn1.damaged'`)
    const row = await repo.one(people.omit('ssn'))
    const onConflict = { target: 'id', action: { replace: ['name'] } }
    for (const write of [
      () => repo.update(change(Person, row, { name: 'b' })),
      () => repo.delete(Person, row),
      () => repo.insert(change(Person, {}, { id: 1, name: 'b' }), { onConflict }),
      () => repo.insertAll(Person, [{ id: 1, name: 'b' }], { onConflict, returning: true }),
      () => repo.updateAll(Person, { name: 'b' }, { returning: true }),
      () => repo.deleteAll(Person, { returning: ['ssn'] }),
    ]) {
      await expect(write()).rejects.toThrow('KN_ENCRYPTION')
      expect(await column(people.select('name'), 'name')).toEqual(['a'])
    }
    expect((await repo.update(change(Person, row, { ssn: 'mended' }))).value.ssn).toBe('mended')
  })

  test('a migration that encrypts a column drops its default, and refuses to leave what computes from it', async () => {
    await emptyDatabase(repo)
    const statements = [
      "create table t (a text not null default 'x', b int generated always as (length(a)) stored)",
      'create unique index one on t (lower(a))',
    ]
    const folder = folderWith({
      '20260101000000_start.ts': `import { sql } from 'kilonova/data'\nexport default { format: 1, keep: ['t.one'], up: ${JSON.stringify(statements)}.map(sql.unsafe) }`,
    })
    const scratch = repoForTest()
    const step = (more, drop) =>
      generateMigration({
        folder,
        name: 'step',
        scratch,
        drop,
        schemas: [schema('t', { a: field.text().encrypted(), ...more })],
      })
    await expect(step({ b: field.integer().nullable() }, ['t.one'])).rejects.toThrow('t.b would')
    await expect(step({}, ['t.b'])).rejects.toThrow('t.one would')
    await expect(step({}, ['t.b', 't.one'])).rejects.toThrow("t.a would lose its default 'x'")
    await step({}, ['t.b', 't.one', 't.a'])
    await migrator(repo, folder).migrate()
    await expect(repo.query(sql`insert into t default values`)).rejects.toMatchObject({ sqlState: '23502' })
  })

  test("the planner's statistics forget the plain values", async () => {
    await repo.query(sql`create table plain as select ${SECRET}::text as it from generate_series(1, 9)`)
    await repo.query(sql`analyze plain`)
    await rotateKeys(repo, [schema('plain', { it: field.text().encrypted({ allowPlain: true }) })])
    expect(
      JSON.stringify(await repo.query(sql`select pg_stats::text from pg_stats where tablename = 'plain'`)),
    ).not.toContain(SECRET)
  })

  test('a value that cannot be decrypted is an error that says why', async () => {
    await add({ ssn: SECRET })
    await open(NEW)
    await expect(repo.all(Person)).rejects.toThrow('Add the missing one')
    await open()
    await expect(repo.all(Person)).rejects.toThrow('createRepo({ keys })')
    await expect(add({ name: 'b' })).rejects.toThrow('createRepo({ keys })')
    await open(OLD)
    await expect(repo.query(sql`update people set "social no" = 'plain'`)).rejects.toMatchObject({ sqlState: '23514' })
    await repo.query(sql`alter table people drop constraint "people_social no_encrypted"`)
    await repo.query(sql`update people set "social no" = 'plain'`)
    await expect(repo.all(Person)).rejects.toThrow('is not encrypted')
    const Retyped = schema('people', { salary: field.date().encrypted() })
    await expect(repo.all(Retyped)).rejects.toThrow('its value is no date')
  })

  test('rotation reaches every row, goes on past one that it cannot read, and can be run again', async () => {
    const Line = schema('lines', { body: field.text().encrypted() })
    await repo.query(sql`create table lines (part serial, body text) partition by range (part)`)
    await repo.query(sql`create table first_lines partition of lines for values from (0) to (100)`)
    await repo.query(sql`create table other_lines partition of lines default`)
    const texts = Array.from({ length: 450 }, (_, n) => String(n))
    await repo.insertAll(
      Person,
      texts.map((name) => ({ name, ssn: name === '7' ? null : name })),
    )
    await repo.insertAll(
      Line,
      texts.map((body) => ({ body })),
    )
    await repo.query(sql`update people set salary = left(salary, 30) where id in (3, 300)`)
    await repo.query(sql`insert into lines (body) values ('plain')`)
    await open(NEW, OLD)
    const outcome = async () =>
      (await rotateKeys(repo, [Person, Line])).map(({ field, changed, failed }) => [
        field,
        changed,
        ...failed.map(({ count }) => count),
      ])
    expect(await outcome()).toEqual([
      ['people.ssn', 449],
      ['people.salary', 448, 2],
      ['people.extra', 0],
      ['lines.body', 450, 1],
      ['notes.body', 0],
    ])
    await repo.query(sql`delete from lines where body = 'plain'`)
    expect(await outcome()).toEqual([
      ['people.ssn', 0],
      ['people.salary', 0, 2],
      ['people.extra', 0],
      ['lines.body', 0],
      ['notes.body', 0],
    ])
    await open(NEW)
    expect(await column(people.orderBy('id').select('ssn'), 'ssn')).toEqual(texts.with(7, null))
    expect(await column(from(Line).orderBy(sql`part`), 'body')).toEqual(texts)
  })

  test('rotation follows associations, finds an old key where no schema says, and starts only if all columns are text', async () => {
    await repo.insert(change(Person, {}, {}).putAssoc('notes', [{ body: 'a' }]))
    await repo.query(sql`create table other as select to_jsonb(notes) as body, 5 as n from notes`)
    await repo.query(sql`create materialized view seen as select notes as body from notes`)
    await open(NEW, OLD)
    const Early = schema('other', { n: field.integer().encrypted({ allowPlain: true }) })
    await expect(rotateKeys(repo, [Person, Early])).rejects.toThrow('db migrate')
    expect((await rotateKeys(repo, [Person])).slice(-3)).toMatchObject([
      { field: 'notes.body', changed: 1 },
      { field: 'other.body', failed: [{ count: 1 }] },
      { field: 'seen.body', failed: [{ count: 1 }] },
    ])
  })

  test('rotation says which tables a policy hides from it, and does the others', async () => {
    await repo.insert(change(Person, {}, {}).putAssoc('notes', [{ body: 'a' }]))
    for (const text of [
      'grant all on schema public to pg_monitor',
      'grant all on people, notes to pg_monitor',
      'alter table people enable row level security',
    ])
      await repo.query(sql.unsafe(text))
    await open(NEW, OLD)
    const rotations = await gatewayOf(repo).pinned(async () => {
      await repo.query(sql`set role pg_monitor`)
      return rotateKeys(repo, [Person]).finally(() => repo.query(sql`reset role`))
    })
    expect(rotations).toContainEqual({ field: 'notes.body', changed: 1, failed: [] })
    expect(rotations[0].failed).toEqual([{ reason: expect.stringContaining('BYPASSRLS') }])
  })

  test('a column that has values becomes encrypted, whatever their kind', async () => {
    await emptyDatabase(repo)
    const [folder, scratch] = [folderWith(), repoForTest()]
    const step = async (schemas, options) => {
      await generateMigration({ folder, name: 'step', schemas, scratch, ...options })
      await migrator(repo, folder).migrate()
    }
    const [Plain, Both, Strict] = [(it) => it, (it) => it.encrypted({ allowPlain: true }), (it) => it.encrypted()].map(
      (finish) => kindsWith(finish),
    )
    await step([Plain])
    await repo.insertAll(Plain, [VALUES])
    await step([Both], { drop: ['kinds.kinds_enum_check'], alter: Object.keys(KINDS).map((name) => `kinds.${name}`) })
    await repo.query(sql`update kinds set text = 'plain'`)
    const wanted = { id: 1, ...VALUES, text: 'plain' }
    expect(revealed(await repo.one(Both))).toEqual(wanted)
    await rotateKeys(repo, [Both])
    expect(revealed(await repo.one(Strict))).toEqual(wanted)
    await step([Strict])
    expect(await generateMigration({ folder, name: 'none', schemas: [Strict], scratch })).toBeNull()
  })

  test('a migration does not pass over plain values, ciphertext or a default in silence', async () => {
    await emptyDatabase(repo)
    const [folder, scratch] = [folderWith(), repoForTest()]
    const shape = { plain: field.text(), hidden: field.text().encrypted() }
    const step = (changes) =>
      generate({ folder, name: 'step', scratch, schemas: [schema('t', { ...shape, ...changes })] })
    await step()
    await migrator(repo, folder).migrate()
    await repo.insertAll(schema('t', shape), [{ plain: 'a', hidden: 'b' }])
    await expect(step({ hidden: field.text() })).rejects.toThrow('t_hidden_encrypted')
    const { warnings } = await step({
      plain: field.text().encrypted(),
      more: field.text().nullable().default('d').encrypted(),
    })
    expect(warnings).toContainEqual(expect.stringContaining('t.more'))
    await expect(migrator(repo, folder).migrate()).rejects.toThrow(/allowPlain.*t_plain_encrypted/)
  })

  test.each([false, true])(
    'a field stops being encrypted only once its column has no ciphertext: %s',
    async (allowPlain) => {
      await emptyDatabase(repo)
      const options = { folder: folderWith(), name: 'step', scratch: repoForTest() }
      const [Hidden, Plain] = [field.text().encrypted({ allowPlain }), field.text()].map((it) => schema('t', { it }))
      const migrations = migrator(repo, options.folder)
      await generateMigration({ ...options, schemas: [Hidden] })
      await migrations.migrate()
      await repo.insertAll(Hidden, [{ it: 'a' }])
      await generateMigration({ ...options, schemas: [Plain], drop: ['t.t_it_encrypted'] })
      await expect(migrations.migrate()).rejects.toThrow('new field')
      await repo.deleteAll(Hidden)
      expect(await migrations.migrate()).toHaveLength(1)
    },
  )

  test('plain values are not encrypted while a trigger would keep a copy of each', async () => {
    await repo.query(sql`create table plain as select ${SECRET}::text as it`)
    await repo.query(sql`create table audit (was jsonb)`)
    await repo.query(
      sql`create function audit() returns trigger language plpgsql as $$ begin insert into audit values (to_jsonb(old)); return new; end $$`,
    )
    await repo.query(sql`create trigger audited after update on plain for each row execute function audit()`)
    const rotate = () => rotateKeys(repo, [schema('plain', { it: field.text().encrypted({ allowPlain: true }) })])
    await expect(rotate()).rejects.toThrow('the trigger audited')
    await repo.query(sql`alter table plain disable trigger audited`)
    expect(await rotate()).toMatchObject([{ changed: 1 }])
  })

  test.each([
    ['before', 'new.it := lower(new.it)'],
    ['after', 'update plain set it = lower(it) where id = new.id and it <> lower(it)'],
  ])('a trigger that tidies the column %s an update ruins no value in a rotation', async (when, tidy) => {
    for (const text of [
      "create table plain as select 1 as id, 'ann'::text as it",
      `create function tidy() returns trigger language plpgsql as $$ begin ${tidy}; return new; end $$`,
      `create trigger tidied ${when} update on plain for each row execute function tidy()`,
    ])
      await repo.query(sql.unsafe(text))
    const Plain = schema('plain', { id: field.id(), it: field.text().encrypted({ allowPlain: true }) })
    expect(await rotateKeys(repo, [Plain])).toMatchObject([
      { changed: 0, failed: [{ count: 1, reason: expect.stringContaining('alters') }] },
    ])
    expect(await repo.query(sql`select it from plain`)).toEqual([{ it: 'ann' }])
  })

  test('a migration is refused while a trigger assigns to the column', async () => {
    const statements = [
      'create table t (it text not null)',
      'create function tidy() returns trigger language plpgsql as $$ begin NEW.it = lower(new.it); return new; end $$',
      'create trigger tidied before insert on t for each row execute function tidy()',
    ]
    const folder = folderWith({
      '20260101000000_start.ts': `import { sql } from 'kilonova/data'\nexport default { format: 1, up: ${JSON.stringify(statements)}.map(sql.unsafe) }`,
    })
    const schemas = [schema('t', { it: field.text().encrypted({ allowPlain: true }) })]
    await expect(generateMigration({ folder, name: 'step', schemas })).rejects.toThrow('the trigger tidied')
  })

  test('an address and a NaN survive the way to an encrypted column, and back', async () => {
    await emptyDatabase(repo)
    const options = { folder: folderWith(), name: 'step', scratch: repoForTest() }
    const shaped = (finish) => schema('t', { host: finish(field.text().storedAs('inet')), n: finish(field.float()) })
    const [Plain, Both] = [shaped((it) => it), shaped((it) => it.encrypted({ allowPlain: true }))]
    const migrations = migrator(repo, options.folder)
    await generateMigration({ ...options, schemas: [Plain] })
    await migrations.migrate()
    await repo.query(sql`insert into t values ('127.0.0.1', 'NaN')`)
    await generateMigration({ ...options, schemas: [Both], alter: ['t.host'] })
    await migrations.migrate()
    const both = revealed(await repo.one(Both))
    await repo.query(sql`update t set n = '1'`)
    await migrations.rollback()
    expect([both, (await repo.one(Plain)).host]).toEqual([{ host: '127.0.0.1', n: Number.NaN }, '127.0.0.1'])
  })

  test.each([
    [field.string(), true],
    [field.text().default(''), true],
    [field.text(), true],
    [field.text(), false],
  ])('a rollback does not leave ciphertext in a plain column: %#', async (plain, allowPlain) => {
    await emptyDatabase(repo)
    const [folder, scratch] = [folderWith(), repoForTest()]
    const [Plain, Both] = [plain, plain.encrypted({ allowPlain })].map((it) => schema('t', { it }))
    for (const each of [Plain, Both]) await generateMigration({ folder, name: 'step', schemas: [each], scratch })
    const migrations = migrator(repo, folder)
    await migrations.migrate()
    await repo.insertAll(Both, [{ it: 'a' }])
    await expect(migrations.rollback()).rejects.toThrow('values_must_not_be_encrypted')
    await repo.deleteAll(Plain)
    expect(await migrations.rollback()).toHaveLength(1)
  })

  if (where !== 'a server') return

  test('rotation never undoes a write that it had to wait for', async () => {
    await add({ ssn: 'before' })
    await open(NEW, OLD)
    const other = repoForTest({ url: place.url, keys: [OLD] })
    let rotation
    await other.transaction(async () => {
      await other.updateAll(Person, { ssn: 'after' })
      rotation = rotateKeys(repo, [Person])
      await expect
        .poll(() =>
          other.query(sql`select from pg_locks where not granted and pg_backend_pid() = any(pg_blocking_pids(pid))`),
        )
        .toHaveLength(1)
    })
    await rotation
    await open(NEW)
    expect((await repo.one(Person)).ssn).toBe('after')
  })
})

test('no change to a stored value goes unnoticed', () => {
  const cipher = new Cipher(OLD)
  fc.assert(
    fc.property(fc.string({ unit: 'grapheme' }), fc.nat(), (text, at) => {
      const stored = cipher.seal(text)
      expect(cipher.open(stored, 'it')).toBe(text)
      // The last character may have bits to spare.
      const index = at % (stored.length - 1)
      for (const altered of [
        stored.slice(0, index),
        stored.slice(0, index) + (stored[index] === 'A' ? 'B' : 'A') + stored.slice(index + 1),
      ])
        expect(() => cipher.open(altered, 'it')).toThrow('KN_ENCRYPTION')
    }),
    { seed: 1, numRuns: 300 },
  )
})

test.each([
  () => schema('t', { a: field.text().encrypted().unique() }),
  () => schema('t', { a: field.text().primaryKey().encrypted() }),
  () => schema('t', { a: field.text().encrypted() }, { indexes: [{ on: ['a'], unique: true }] }),
  () => schema('t', { a: field.text().encrypted().default(sql`'x'`) }),
  () => schema('t', { a: field.array(field.text().encrypted()).index() }),
  () => schema('t', { a: field.bytes().encrypted({ allowPlain: true }) }),
  () => schema('t', { a: field.text().encrypted() }, { indexes: [{ on: [sql`lower(a)`] }] }),
  () => schema('t', { a: field.text().encrypted() }, { checks: { filled: sql`"a" <> ''` } }),
  () => schema('t', { a: field.text().encrypted(), b: field.integer().generated(sql`length(a)`) }),
  () => embedded({ a: field.text().encrypted() }),
])('a schema that could not keep its word is refused: %s', (make) => expect(make).toThrow('"a" is encrypted'))

test('apply() hides the values of children that were given as data', () => {
  const { value } = change(Person, { notes: [{ body: SECRET }] }, {}).apply()
  expect([value.notes[0].body, inspect(value).includes(SECRET)]).toEqual([SECRET, false])
})

test('a short key is refused, and so is a missing first one', () => {
  expect(() => createRepo({ keys: ['short'] })).toThrow('at least 32')
  expect(() => createRepo({ keys: [undefined, OLD] })).toThrow('The first key')
  expect(() => field.text().encrypted({ allowPlain: 'false' })).toThrow('true or false')
  expect(new Cipher([OLD, '']).header).toBe(new Cipher(OLD).header)
})

test('a check may ask whether an encrypted field is null', () => {
  const checks = { either: sql`a is not null or "a" IS NULL or b = 'a'` }
  expect(schema('t', { a: field.text().nullable().encrypted(), b: field.text() }, { checks }).table).toBe('t')
})
