import { cast, change, count, embedded, field, from, max, min, not, schema, sql, sum } from 'kilonova/data'
import { beforeEach, expect, test } from 'vitest'
import { emptyDatabase } from '../../support/database.ts'

/** Tables that hold more than their schemas say. */
export function existingTables(db) {
  const run = async (...statements) => {
    for (const statement of statements) await db.repo.query(sql.unsafe(statement))
  }
  beforeEach(() => emptyDatabase(db.repo))

  test("numbers that JavaScript would round survive in another program's JSON", async () => {
    const stored =
      '{"id": 12345678901234567891, "at": [0.1234567890123456789], "rate": 1.00000000000000000001, "big": 1e21, "text": "\\"12345678901234567891"}'
    await run('create table t (id serial primary key, data jsonb)', `insert into t (data) values ('${stored}')`)
    const T = schema('t', { id: field.id(), data: field.jsonb() })
    const row = await db.repo.get(T, 1)
    expect(row.data).toEqual({
      id: 12345678901234567891n,
      at: [0.12345678901234568],
      rate: 1,
      big: 1e21,
      text: '"12345678901234567891',
    })
    const { value } = await db.repo.update(change(T, row, { data: { ...row.data, seen: true } }))
    expect(await db.repo.query(sql`select data - 'seen' = ${stored} as same from t`)).toEqual([{ same: true }])
    expect(await db.repo.count(from(T).where('data', 'contains', { id: row.data.id }))).toBe(1)
    await db.repo.update(change(T, value, { data: { ...value.data, rate: 2 } }))
    expect((await db.repo.get(T, 1)).data).toMatchObject({ rate: 2, seen: true })
  })

  test('a row that was edited in place is saved as its changes say, or refused', async () => {
    await run('create table t (id serial primary key, n bigint, word text)')
    const T = schema('t', { id: field.id(), n: field.bigint(), word: field.text().redacted() })
    const { value: made } = await db.repo.insert(change(T, {}, { n: 1n, word: 'a' }))
    for (const [index, row] of [made, await db.repo.get(T, 1), ...(await db.repo.all(T))].entries()) {
      expect(change(T, row, { n: 1n, word: 'a' }).changes).toEqual({})
      row.word = `b${index}`
      await expect(db.repo.update(change(T, row))).rejects.toThrow('"word"')
      await db.repo.update(change(T, row, { word: row.word }))
      expect((await db.repo.get(T, 1)).word).toBe(row.word)
    }
  })

  test('an edited embed keeps the keys that it does not declare', async () => {
    await run(
      'create table t (id serial primary key, home jsonb, lines jsonb)',
      `insert into t (home, lines) values ('{"city": "a", "zip": 1, "spot": {"x": 1, "y": 2}}', '[{"n": 1, "text": "a", "tax": 5}, {"n": 2, "text": "b", "tax": 6}]')`,
    )
    const Home = embedded({ city: field.text(), spot: field.embedsOne(embedded({ x: field.integer() })) })
    const Line = embedded({ n: field.integer().primaryKey(), text: field.text() })
    const T = schema('t', { id: field.id(), home: field.embedsOne(Home), lines: field.embedsMany(Line) })
    const params = {
      home: { city: 'b' },
      lines: [
        { n: 3, text: 'd' },
        { n: 2, text: 'c' },
      ],
    }
    const { value: row } = await db.repo.update(
      cast(T, await db.repo.get(T, 1), params, [])
        .castEmbed('home', (data, sent) => cast(Home, data, sent, ['city']))
        .castEmbed('lines', (data, sent) => cast(Line, data, sent, ['n', 'text'])),
    )
    expect(row.home).toEqual({ city: 'b', spot: { x: 1 } })
    await db.repo.update(change(T, row, { home: { ...row.home, spot: { x: 3 } }, lines: row.lines.toReversed() }))
    expect(await db.repo.query(sql`select home, lines from t`)).toEqual([
      {
        home: { city: 'b', zip: 1, spot: { x: 3, y: 2 } },
        lines: [
          { n: 2, text: 'c', tax: 6 },
          { n: 3, text: 'd' },
        ],
      },
    ])
  })

  test('an embedded item without a key is known by its values, and no secret is dropped by a guess', async () => {
    const stored = [
      { s: 'a', note: 'N', secret: 'S', x: 1 },
      { s: 'b', note: null, secret: null },
    ]
    await run(
      'create table t (id serial primary key, items jsonb)',
      `insert into t (items) values ('${JSON.stringify(stored)}')`,
    )
    const Item = embedded({
      s: field.text(),
      note: field.text().nullable(),
      secret: field.text().nullable().redacted(),
    })
    const T = schema('t', { id: field.id(), items: field.embedsMany(Item) })
    const row = await db.repo.get(T, 1)
    const sending = (items) =>
      cast(T, row, { items }, []).castEmbed('items', (data, sent) => cast(Item, data, sent, ['s']))
    const putting = (items) => change(T, row).putEmbed('items', items)
    for (const changeset of [sending([{ s: 'c' }, { s: 'a' }]), putting([{ s: 'c' }, { ...row.items[0] }])]) {
      await db.repo.update(changeset)
      expect((await db.repo.query(sql`table t`))[0].items).toEqual([{ s: 'c', note: null, secret: null }, stored[0]])
    }
    expect(() => sending([{ s: 'z' }])).toThrow('primary key')
    expect(() => putting([{ ...row.items[0], s: 'z' }])).toThrow('primary key')
    expect(sending([{ s: 'b' }]).changes.items).toEqual([{ s: 'b', note: null }])
  })

  test('JSON of another shape than its embed is an error that says so', async () => {
    await run(`create table t as select '{"s": "a"}'::jsonb as one, '[{"s": "a"}]'::jsonb as many, '[1]'::jsonb as odd`)
    const Item = embedded({ s: field.text() })
    for (const fields of [
      { one: field.embedsMany(Item) },
      { many: field.embedsOne(Item) },
      { odd: field.embedsMany(Item) },
    ])
      await expect(db.repo.all(schema('t', fields))).rejects.toMatchObject({
        code: 'KN_BAD_VALUE',
        message: expect.stringContaining(Object.keys(fields)[0]),
      })
  })

  test('what JavaScript cannot hold does not become 0 or an invalid date', async () => {
    const floats = ['1e-400', '0.0e-400', '5e-324'].map((x) => cast({ x: field.float() }, {}, { x }, ['x']).valid)
    expect(floats).toEqual([false, true, true])
    expect(await db.repo.query(sql`select '290000-01-01'::timestamptz as at`)).toEqual([
      { at: expect.stringMatching(/^290000-/) },
    ])
  })

  test('part of an embed cannot be cast onto a row that was read without it', async () => {
    await run('create table t (id serial primary key, prefs jsonb)', `insert into t values (1, '{"a": "x", "b": "y"}')`)
    const Prefs = embedded({ a: field.text().nullable(), b: field.text().nullable() })
    const T = schema('t', { id: field.id(), prefs: field.embedsOne(Prefs) })
    const send = (prefs) =>
      db.repo.update(
        cast(T, { id: 1 }, { prefs }, []).castEmbed('prefs', (data, sent) => cast(Prefs, data, sent, ['a', 'b'])),
      )
    await expect(send({ a: 'z' })).rejects.toThrow('"prefs"')
    expect((await send({ a: 'z', b: '' })).value.prefs).toEqual({ a: 'z', b: null })
  })

  test('a change is saved although a copy of the row already has its value', async () => {
    await run('create table t (id serial primary key, a text, b text)', "insert into t values (1, 'a', 'b')")
    const T = schema('t', { id: field.id(), a: field.text(), b: field.text() })
    for (const [a, more] of [
      ['x', {}],
      ['y', { b: 'c' }],
    ]) {
      await db.repo.update(change(T, { ...(await db.repo.get(T, 1)), a }, { a, ...more }))
      expect(await db.repo.get(T, 1)).toMatchObject({ a, ...more })
    }
  })

  test('a value that the field refuses is compared as SQL would, also when negated', async () => {
    await run(
      "create type mood as enum ('a')",
      'create table t (e text, native mood, n int, day date)',
      "insert into t values ('a', 'a', 1, '2020-01-01'), ('old', 'a', 2, null), (null, null, null, null)",
    )
    const choice = field.enum(['a']).nullable()
    const T = schema('t', { e: choice, native: choice, n: field.integer().nullable(), day: field.date().nullable() })
    for (const [condition, expected] of [
      [[{ e: 'old' }], 1],
      [['e', '!=', 'old'], 1],
      [['e', 'in', ['old', 'a']], 2],
      [['native', 'not in', ['zz']], 2],
      [[not({ native: 'zz' })], 2],
      [['n', 'not in', [3e9]], 2],
      [['n', 'not in', []], 3],
      [[not({ n: 3e9 })], 2],
      [[not(['n', 'in', [3e9]])], 2],
      [[not(['n', '!=', 3e9])], 0],
    ])
      expect([condition, await db.repo.count(from(T).where(...condition))]).toEqual([condition, expected])
    expect(() => from(T).where('day', '!=', new Date(0))).toThrow('"day"')
  })

  test("an embed's field that was stored as another type is converted, or an error", async () => {
    await run(`create table t as select '{"n": "12", "s": 5, "ns": ["1"], "odd": "hi"}'::jsonb as v`)
    const read = (fields) => db.repo.all(schema('t', { v: field.embedsOne(embedded(fields)) }))
    expect(await read({ n: field.integer(), s: field.text(), ns: field.array(field.integer()) })).toEqual([
      { v: { n: 12, s: '5', ns: [1] } },
    ])
    await expect(read({ odd: field.integer() })).rejects.toThrow('Migrate the rows')
  })

  test('FormData, URLSearchParams and a Map are read as the fields that they hold', async () => {
    await run('create table t as select n::bigint as id from generate_series(1, 3) n')
    const pairs = [
      ['a', 'x'],
      ['tags', '1'],
      ['tags', '2'],
    ]
    const form = new FormData()
    for (const pair of pairs) form.append(...pair)
    const fields = { a: field.text(), tags: field.array(field.integer()) }
    for (const params of [
      form,
      new URLSearchParams(pairs),
      new Map([
        ['a', 'x'],
        ['tags', [1, 2]],
      ]),
    ])
      expect(cast(fields, {}, params, ['a', 'tags']).changes).toEqual({ a: 'x', tags: [1, 2] })
    for (const options of [new URLSearchParams('page=2&size=1'), '?page=2&size=1'])
      expect((await db.repo.paginate(schema('t', { id: field.id() }), options)).rows).toEqual([{ id: 2 }])
  })

  test('an array of any type is a list', async () => {
    await run(
      'create domain whole as integer',
      'create domain score as whole check (value >= 0)',
      "create type mood as enum ('ok', 'a b')",
      'create table t (scores score[], moods mood[], times time[])',
    )
    const T = schema('t', {
      scores: field.array(field.integer()),
      moods: field.array(field.text()),
      times: field.array(field.text()),
    })
    const row = { scores: [1, 2], moods: ['a b', 'ok'], times: [] }
    expect((await db.repo.insert(change(T, {}, row))).value).toEqual(row)
    expect([await db.repo.all(T), await db.repo.query(sql`select * from t`)]).toEqual([[row], [row]])
    expect(await db.repo.query(sql`select '{a}'::text as text, '{"a":1}'::name as name`)).toEqual([
      { text: '{a}', name: '{"a":1}' },
    ])
  })

  test("a value that the column's own type refuses is that field's error", async () => {
    await run(
      "create domain code as text check (value ~ '^[A-Z]+$')",
      'create table t (id serial primary key, note text, opens time, address inet, code code, small smallint)',
    )
    const text = () => field.text().nullable()
    const T = schema('t', {
      id: field.id(),
      note: text(),
      opens: text(),
      address: text(),
      code: text(),
      small: field.integer().nullable(),
    })
    const { value: row } = await db.repo.insert(change(T, {}))
    for (const [name, value, code] of [
      ['opens', '25:99', 'invalid'],
      ['address', '$1', 'invalid'],
      ['code', 'a', 'check'],
      ['small', 99_999, 'too_large'],
    ]) {
      const params = { note: String(value), [name]: value }
      const results = [
        await db.repo.insert(cast(T, {}, params, ['note', name])),
        await db.repo.update(cast(T, row, params, ['note', name])),
      ]
      for (const { error } of results) expect(error.details).toEqual({ [name]: [expect.objectContaining({ code })] })
    }
  })

  test('a partitioned table reports violations on the same fields as any other', async () => {
    await run(
      'create table owners (id bigint primary key)',
      'create table t (id bigint primary key, owner_id bigint references owners, name text not null) partition by range (id)',
      'create table t_all partition of t default',
      'create table uses (t_id bigint references t)',
    )
    const T = schema('t', {
      id: field.integer().primaryKey(),
      owner_id: field.integer().nullable(),
      name: field.text().nullable(),
    })
    const errors = async (writing) => (await writing).error.errors
    expect(await errors(db.repo.insert(change(T, { id: 1, owner_id: 9, name: '' })))).toEqual({
      owner_id: ['does not exist'],
    })
    expect(await errors(db.repo.insert(change(T, { id: 1 })))).toEqual({ name: ["can't be blank"] })
    const { value } = await db.repo.insert(change(T, { id: 1, name: '' }))
    await run('insert into uses values (1)')
    expect(await errors(db.repo.update(change(T, value, { owner_id: 9 })))).toEqual({ owner_id: ['does not exist'] })
    expect(await errors(db.repo.update(change(T, value, { id: 2 })))).toEqual({ base: ['is still in use'] })
  })

  test('replaceAll leaves a generated column to the database', async () => {
    await run(
      'create table made (sku text primary key, price int, twice int generated always as (price * 2) stored, n int generated always as identity)',
    )
    const T = schema('made', {
      sku: field.text().primaryKey(),
      price: field.integer(),
      twice: field.integer().default(0),
      n: field.integer(),
    })
    const onConflict = { target: 'sku', action: 'replaceAll' }
    await db.repo.insertAll(T, [{ sku: 'a', price: 1 }], { onConflict })
    await db.repo.insertAll(T, [{ sku: 'a', price: 2 }], { onConflict })
    const { value } = await db.repo.insert(change(T, { sku: 'a', price: 3, twice: 4 }), { onConflict })
    expect(value).toEqual({ sku: 'a', price: 3, twice: 6, n: 1 })
  })

  test('an update with nothing to write gives the stored row, and no guess at it', async () => {
    await run('create table t (id int primary key, n int, note text)', "insert into t values (1, 7, 'kept')")
    const T = schema('t', { id: field.id(), n: field.integer().default(0), note: field.text().nullable() })
    expect((await db.repo.update(change(T, { id: 1 }))).value).toEqual({ id: 1, n: 7, note: 'kept' })
  })

  test('aggregates give what their types say, inside a fragment too', async () => {
    const [low, high] = ['0', 'f'].map((digit) => `${digit.repeat(8)}-0000-0000-0000-000000000000`)
    await run(
      'create table t (n int, ok bool, id uuid, bytes bytea, json jsonb)',
      `insert into t values (1, true, '${high}', 'b', '2'), (2, false, '${low}', 'a', '1'), (3, null, null, null, null)`,
    )
    const T = schema('t', {
      n: field.integer(),
      ok: field.boolean(),
      id: field.uuid(),
      bytes: field.bytes(),
      json: field.jsonb(),
    })
    const ends = (end) =>
      db.repo.one(from(T).select({ ok: end('ok'), id: end('id'), bytes: end('bytes'), json: end('json') }))
    expect([await ends(min), await ends(max)]).toEqual([
      { ok: false, id: low, bytes: Buffer.from('a'), json: 1 },
      { ok: true, id: high, bytes: Buffer.from('b'), json: 2 },
    ])
    const inside = (aggregate) => sql`${from(T).select({ it: aggregate })}`
    expect(
      await db.repo.one(
        from(T)
          .limit(1)
          .select({ count: inside(count()), sum: inside(sum('n')) }),
      ),
    ).toEqual({ count: 3, sum: 6 })
    expect(await db.repo.all(from(T).select({ n: count() }).having(count(), '>', 2.5))).toEqual([{ n: 3 }])
  })

  test('every call refuses an option that it does not have', async () => {
    const T = schema('t', { id: field.id(), n: field.integer() })
    const typo = { typo: true }
    const { repo } = db
    const row = change(T, { id: 1, n: 1 })
    const calls = [
      ...['all', 'one', 'count', 'exists', 'deleteAll'].map((name) => () => repo[name](T, typo)),
      ...['insert', 'update', 'delete'].map((name) => () => repo[name](row, typo)),
      ...['required', 'notBlank', 'length', 'number', 'confirmation', 'unique'].map(
        (name) => () => row[name]('n', typo),
      ),
      () => repo.get(T, 1, typo),
      () => repo.getBy(T, { n: 1 }, typo),
      () => repo.query(sql`select 1`, typo),
      () => repo.preload(T, [], {}, typo),
      () => repo.stream(T, typo).next(),
      () => repo.insertAll(T, [], typo),
      () => repo.updateAll(T, { n: 1 }, typo),
      () => cast(T, {}, {}, [], typo),
      () => from(T).orderBy('n', 'asc', typo),
      () => from(T).lock('update', typo),
      () => count('n', typo),
      () => field.string(typo),
      () => field.references(() => T, typo),
      () => schema('t', { n: field.integer() }, { indexes: [{ on: ['n'], ...typo }] }),
    ]
    for (const call of calls) await expect(async () => call(), String(call)).rejects.toThrow('has no option "typo"')
    expect(() => field.references(() => T, { onDelete: 'CASCADE' })).toThrow('onDelete must be')
  })
}
