import {
  belongsTo,
  cast,
  change,
  createRepo,
  field,
  from,
  generateMigration,
  hasMany,
  max,
  migrator,
  schema,
  sql,
  sum,
} from 'kilonova/data'
import { afterAll, beforeEach, expect, test } from 'vitest'
import { emptyDatabase } from '../../support/database.ts'
import { folderWith } from '../../support/serve.ts'

const naming = 'snake_case'

/** Tables as other tools make them. */
export function describing(db) {
  let folder
  const scratch = createRepo()
  afterAll(() => scratch.close())
  beforeEach(async () => {
    folder = folderWith()
    await Promise.all([emptyDatabase(db.repo), emptyDatabase(scratch)])
  })
  const generate = (schemas, options) => generateMigration({ folder, name: 'step', schemas, scratch, ...options })
  async function migrateTo(schemas, options) {
    await generate(schemas, options)
    await migrator(db.repo, folder).migrate()
    expect(await generate(schemas)).toBeNull()
  }
  const ids = async (query) => (await db.repo.all(query.orderBy('id'))).map(({ id }) => id)

  test('in groups, an aggregate that is selected under the name of its field is what that name means', async () => {
    const Visit = schema('visits', { id: field.id(), page: field.text(), views: field.integer() })
    await migrateTo([Visit])
    await db.repo.insertAll(Visit, [
      { page: 'a', views: 2 },
      { page: 'a', views: 2 },
      { page: 'b', views: 3 },
      { page: 'c', views: 1 },
    ])
    const totals = from(Visit)
      .select({ page: 'page', views: sum('views') })
      .groupBy('page')
    expect(await db.repo.all(totals.having('views', '>', 2).orderBy('views'))).toEqual([
      { page: 'b', views: 3 },
      { page: 'a', views: 4 },
    ])
  })

  test('dropping a unique key leaves the foreign keys to another alone', async () => {
    const shop = (code) => {
      const Owner = schema('owners', { id: field.id(), code })
      return [Owner, schema('pets', { owner_id: field.references(() => Owner) })]
    }
    await migrateTo(shop(field.text().unique()))
    const link = () => db.repo.query(sql`select oid from pg_constraint where conname = 'pets_owner_id_fkey'`)
    const [before] = await link()
    await migrateTo(shop(field.text()), { drop: ['owners.owners_code_key'] })
    expect(await link()).toEqual([before])
  })

  test('each type is cast from what a client sends, stored, read and found again', async () => {
    const kinds = {
      small: [field.smallint(), '-7', -7, '40000'],
      count: [field.bigint({ as: 'number' }), '9007199254740991', 2 ** 53 - 1, '9007199254740993'],
      code: [field.char(4), 'ab ', 'ab', 'abcde'],
      email: [field.citext(), 'Ann@x', 'Ann@x', 5],
      opens: [field.time(), '09:30', '09:30:00', '25:99'],
      lasts: [field.interval(), '1 day 90 minutes', 'P1DT1H30M', 'a while'],
      mood: [field.enum(['ok', "it's fine"], { type: 'Mood' }), "it's fine", "it's fine", 'sad'],
      host: [field.text().storedAs('inet'), '127.0.0.1', '127.0.0.1', 'nowhere'],
      seats: [
        field.range(field.integer()),
        { lower: '1', upper: '' },
        { lower: 1, upper: null, bounds: '[)' },
        { lower: 2, upper: 1 },
      ],
      stay: [
        field.range(field.datetime()),
        { lower: null, upper: '2026-01-01T00:00Z', bounds: '()' },
        { lower: null, upper: new Date('2026-01-01Z'), bounds: '()' },
        'always',
      ],
      at: [
        field.custom({
          type: 'pg_lsn',
          cast: (input) => (Number.isInteger(input?.offset) ? { offset: input.offset } : undefined),
          write: ({ offset }) => `0/${offset.toString(16)}`,
          read: (text) => ({ offset: Number.parseInt(text.slice(2), 16) }),
        }),
        { offset: 255 },
        { offset: 255 },
        'x',
      ],
    }
    const column = (index) => Object.fromEntries(Object.entries(kinds).map(([name, kind]) => [name, kind[index]]))
    const Thing = schema('things', { id: field.id({ type: 'serial' }), ...column(0) })
    await migrateTo([Thing])
    const names = Object.keys(kinds)
    const { value } = await db.repo.insert(cast(Thing, {}, column(1), names))
    expect(value).toEqual({ id: 1, ...column(2) })
    expect(cast(Thing, value, JSON.parse(JSON.stringify(value)), names).changes).toEqual({})
    await db.repo.insertAll(Thing, Array(300).fill(column(2)))
    expect(
      await db.repo.count(
        from(Thing)
          .where({ ...column(2), email: 'ANN@X' })
          .where('code', 'like', '%b'),
      ),
    ).toBe(301)
    for (const name of names) {
      const { error } = await db.repo.update(cast(Thing, value, column(3), [name]))
      expect(Object.keys(error.errors)).toEqual([name])
    }
    const totals = { lasts: sum('lasts'), seats: max('seats'), opens: max('opens') }
    expect(await db.repo.one(from(Thing).where('id', '<', 3).select(totals))).toEqual({
      lasts: 'P2DT3H',
      seats: value.seats,
      opens: '09:30:00',
    })
  })

  test('ranges and lists are found by what they contain and overlap', async () => {
    const Stay = schema('stays', {
      id: field.id(),
      nights: field.range(field.date()),
      rooms: field.array(field.integer()),
    })
    await migrateTo([Stay])
    const nights = (first, last, bounds) => ({
      lower: first && `2026-03-0${first}`,
      upper: last && `2026-03-0${last}`,
      bounds,
    })
    await db.repo.insertAll(Stay, [
      { nights: nights(1, 4), rooms: [1, 2] },
      { nights: nights(4, null), rooms: [3] },
      { nights: nights(2, 2), rooms: [] },
    ])
    const where = (...test) => ids(from(Stay).where(...test))
    expect([await where('nights', 'contains', '2026-03-04'), await where('nights', 'contains', nights(2, 3))]).toEqual([
      [2],
      [1],
    ])
    expect([
      await where('nights', 'overlaps', nights(3, 4)),
      await where('nights', 'overlaps', nights(3, 4, '[]')),
    ]).toEqual([[1], [1, 2]])
    expect([await where('rooms', 'overlaps', [2, 3, 2 ** 40]), await where('rooms', 'overlaps', [])]).toEqual([
      [1, 2],
      [],
    ])
    expect((await db.repo.get(Stay, 3)).nights).toEqual({ lower: null, upper: null, bounds: 'empty' })
    expect(() => where('nights', 'contains', 'soon')).toThrow('KN_BAD_VALUE')
    expect(() => where('id', 'overlaps', [1])).toThrow('a range or a list')
  })

  const Plan = schema(
    'billing.plans',
    {
      id: field.uuidv7().primaryKey().column('plan no'),
      displayName: field.string().unique(),
      monthlyPrice: field.integer(),
      yearlyPrice: field.integer().generated(sql`monthly_price * 12`),
      seats: hasMany(() => Seat, 'planId'),
    },
    { naming },
  )
  const Seat = schema(
    'Seat',
    {
      id: field.id(),
      planId: field.uuid().references(() => Plan, { onUpdate: 'cascade' }),
      zipCode: field.string().column('zip "code"'),
      plan: belongsTo(() => Plan, 'planId'),
    },
    { naming, indexes: [{ on: [{ field: 'zipCode', direction: 'desc' }], unique: true, where: sql`id > 0` }] },
  )

  test('fields go by their own names in every write, and in its errors', async () => {
    await migrateTo([Plan, Seat])
    const { repo } = db
    const fresh = change(Plan, {}, { displayName: 'a', monthlyPrice: 2 })
    const plan = (await repo.insert(fresh.putAssoc('seats', [{ zipCode: '1' }, { zipCode: '2' }]))).value
    expect(plan).toMatchObject({
      id: expect.stringMatching(/^.{14}7/),
      yearlyPrice: 24,
      seats: [{ planId: plan.id }, { zipCode: '2' }],
    })
    expect((await repo.insert(fresh)).error.errors).toEqual({ displayName: ['has already been taken'] })
    const onConflict = { target: 'displayName', action: 'replaceAll' }
    expect((await repo.insert(fresh.putChange('monthlyPrice', 3), { onConflict })).value).toMatchObject({
      id: plan.id,
      yearlyPrice: 36,
    })
    expect(() => fresh.putChange('yearlyPrice', 1)).toThrow('is generated')
    const seats = Array.from({ length: 1500 }, (_, n) => ({ planId: plan.id, zipCode: String(n) }))
    expect(await repo.insertAll(Seat, seats, { onConflict: { target: 'zipCode', action: 'nothing' } })).toBe(1498)
    const id = '00000000-0000-7000-8000-000000000000'
    await repo.update(change(Plan, plan, { id }))
    expect(await repo.getBy(from(Seat).preload('plan'), { zipCode: '9' })).toMatchObject({
      planId: id,
      plan: { monthlyPrice: 3 },
    })
  })

  test('UUIDv7 keys sort in the order in which their rows were made', async () => {
    await migrateTo([Plan, Seat])
    const prices = [...Array(500).keys()]
    await db.repo.insertAll(
      Plan,
      prices.map((monthlyPrice) => ({ monthlyPrice, displayName: String(monthlyPrice) })),
    )
    expect((await db.repo.all(from(Plan).orderBy('id'))).map(({ monthlyPrice }) => monthlyPrice)).toEqual(prices)
  })

  test('a field that the database fills is left to it, also when other rows give it', async () => {
    await db.repo.query(sql`create table t (id serial, code text default 'filled')`)
    const T = schema('t', { id: field.id(), code: field.text().nullable().filled() })
    expect(await db.repo.insertAll(T, [{}, { code: 'given' }, { code: null }], { returning: ['code'] })).toEqual([
      { code: 'filled' },
      { code: 'given' },
      { code: null },
    ])
  })

  test('a table moves to another schema, a column is renamed and an enum grows, with the rows kept', async () => {
    const shape = (values, name) => ({ id: field.id(), state: field.enum(values, { type: 'state' }).column(name) })
    const [Before, After] = [
      schema('t', shape(['a', 'c'], 'old name')),
      schema('moved.t', shape(['a', 'b', 'c'], 'new name')),
    ]
    await migrateTo([Before])
    await db.repo.insertAll(Before, [{ state: 'c' }])
    await migrateTo([After], { rename: { t: 'moved.t', 'moved.t.old name': 'new name' } })
    await db.repo.insertAll(After, [{ state: 'b' }])
    expect(await db.repo.all(from(After).orderBy('state'))).toEqual([
      { id: 2, state: 'b' },
      { id: 1, state: 'c' },
    ])
  })

  test('a serial key becomes a bigserial when the schema says so', async () => {
    const [Narrow, Wide] = ['serial', 'bigserial'].map((type) => schema('t', { id: field.id({ type }) }))
    await migrateTo([Narrow])
    await migrateTo([Wide])
    await db.repo.query(sql`select setval('t_id_seq', 3000000000)`)
    expect(await db.repo.insertAll(Wide, [{}], { returning: true })).toEqual([{ id: 3000000001 }])
  })

  test('a foreign key of two fields holds, and may wait for the commit', async () => {
    const key = { tenantId: field.integer().primaryKey(), id: field.integer().primaryKey() }
    const Parent = schema('parents', key, { naming })
    const foreignKeys = [
      { fields: ['tenantId', 'parentId'], references: () => Parent, onDelete: 'cascade', deferrable: 'deferred' },
    ]
    const Child = schema('children', { ...key, parentId: field.integer() }, { naming, foreignKeys })
    await migrateTo([Parent, Child])
    const child = change(Child, {}, { tenantId: 1, id: 1, parentId: 2 })
    expect(Object.values((await db.repo.insert(child)).error.errors)).toEqual([['does not exist']])
    await db.repo.transaction(async () => {
      await db.repo.insert(child)
      await db.repo.insertAll(Parent, [{ tenantId: 1, id: 2 }])
    })
    expect(await db.repo.count(Child)).toBe(1)
    await db.repo.deleteAll(Parent)
    expect(await db.repo.count(Child)).toBe(0)
  })
}
