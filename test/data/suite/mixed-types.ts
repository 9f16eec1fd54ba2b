import { change, expr, field, from, schema, sql } from 'kilonova/data'
import { beforeAll, beforeEach, expect, test } from 'vitest'
import { createTables, emptyDatabase } from '../../support/database.ts'

const Item = schema('items', {
  id: field.id(),
  name: field.citext().unique(),
  note: field.text().nullable(),
  state: field.enum(['draft', 'live', 'archived'], { type: 'state' }),
  size: field.integer().nullable(),
  span: field.range(field.integer()),
  clock: field.datetime().storedAs('timestamp'),
  instant: field.datetime(),
  meta: field.jsonb(),
})
const items = from(Item)
const AT = new Date('2026-07-01T23:30:00Z')

/** Expressions in which types meet that JavaScript takes for the same, and PostgreSQL does not. */
export function mixedTypes(db) {
  beforeAll(async () => {
    await emptyDatabase(db.repo)
    await db.repo.query(sql`create extension citext`)
    await db.repo.query(sql`create type state as enum ('draft', 'live', 'archived')`)
    await createTables(db.repo, [Item])
  })
  beforeEach(async () => {
    await db.repo.deleteAll(Item)
    const meta = { one: 1, n: 4, half: 10.5, digits: '10', word: 'live', flag: true }
    const row = { id: 1, name: 'Ann', note: 'live', state: 'live', size: 5, span: { lower: 1, upper: 9 } }
    await db.repo.insertAll(Item, [{ ...row, clock: AT, instant: AT, meta }])
  })

  test.each([
    [(it) => it.name.is('=', expr.value('ANN')), true],
    [(it) => expr.when(it.size.is('>', 1), 'ANN', 'BOB').is('=', it.name), true],
    [(it) => it.state.is('=', expr.value('live')), true],
    [(it) => it.state.is('!=', expr.value('unheard of')), true],
    [(it) => it.state.is('<', expr.value('archived')), true],
    [(it) => it.note.is('=', it.state), true],
    [(it) => it.state.is('=', it.meta.at('word')), true],
    [(it) => it.note.coalesce(it.state), 'live'],
    [(it) => it.span.is('contains', it.size.minus(1)), true],
    [(it) => it.span.is('contains', it.meta.at('n')), true],
    [(it) => it.size.plus(1).cast('boolean'), true],
    [(it) => it.clock.part('hour'), 23],
    [(it) => it.clock.startOf('day'), new Date('2026-07-01Z')],
    [(it) => it.clock.secondsSince(AT), 0],
    [(it) => it.clock.is('=', it.instant), true],
    [(it) => it.clock.is('between', [it.instant, expr.value(AT)]), true],
    [(it) => it.clock.greatest(it.instant).is('=', it.clock.least(it.instant)), true],
    [(it) => it.instant.cast('date'), '2026-07-01'],
    [(it) => it.instant.cast('date').cast('datetime'), new Date('2026-07-01Z')],
    [(it) => it.meta.at('n').cast('text'), '4'],
    [(it) => it.meta.at('flag').concat('!'), 'true!'],
    [(it) => it.meta.at('digits').cast('float'), 10],
    [(it) => it.meta.at('half').cast('integer'), 11],
    [(it) => it.meta.at('word').cast('float'), null],
    [(it) => it.meta.at('digits').is('<', it.meta.at('n')), null],
    [(it) => it.meta.at('half').is('>', it.meta.at('n')), true],
    [(it) => it.meta.at('n').is('<', items.select('size')), true],
    [(it) => it.meta.at('n').is('in', items.select('size')), false],
    [
      (it) =>
        it.size.is(
          '>',
          items.select((other) => ({ n: other.meta.at('n') })),
        ),
      true,
    ],
    [(it) => it.size.cast('decimal').is('=', expr.when(it.size.is('>', 1), '5.0', '6')), true],
    [() => expr.value(1719790200123456).cast('float').round(), 1719790200123456],
    [() => expr.value(sql`'infinity'`).cast('date').part('month'), Number.POSITIVE_INFINITY],
  ])('%s', async (build, expected) => {
    expect(await db.repo.one(items.select((it) => ({ value: build(it) })))).toEqual({ value: expected })
  })

  test('a union mixes an enum with text, and a timestamp with an instant', async () => {
    const other = items.select({ word: expr.value('other'), at: 'instant' })
    expect(await db.repo.all(items.select({ word: 'state', at: 'clock' }).union(other).orderBy('word'))).toEqual([
      { word: 'live', at: AT },
      { word: 'other', at: AT },
    ])
  })

  test("in a union, a constant takes the field's order and equality", async () => {
    const constant = (text) => items.select({ x: expr.value(text) })
    const states = items.select({ x: 'state' }).union(constant('archived')).union(constant('draft'))
    expect((await db.repo.all(states.orderBy('x'))).map(({ x }) => x)).toEqual(['draft', 'live', 'archived'])
    expect(await db.repo.all(items.select({ x: 'name' }).except(constant('ANN')))).toEqual([])
  })

  test('a whole number that JavaScript would round is an error, and so is an expression in a string', async () => {
    await expect(
      db.repo.all(items.select((it) => ({ n: it.id.plus(Number.MAX_SAFE_INTEGER).plus(1) }))),
    ).rejects.toThrow('2^53')
    expect(() => items.select((it) => ({ n: it.note.concat(`#${it.id}`) }))).toThrow('concat()')
  })

  test.each([
    ['name', () => expr.value('ANN'), 1],
    ['name', (it) => it.name.upper(), 0],
    ['id', (it) => it.meta.at('one'), 1],
    ['note', (it) => it.state, 1],
    ['state', (it) => it.note, 1],
    ['instant', (it) => it.clock, 1],
  ])(
    '%s is compared alike with an expression, a subquery, a list and a joined field: %#',
    async (name, build, expected) => {
      const other = items.select((it) => ({ x: build(it) }))
      for (const query of [
        items.where((it) => it[name].is('=', build(it))),
        items.where((it) => it[name].is('=', expr.value(other))),
        items.where(name, '=', other),
        items.where(name, 'in', other),
        items.join(other, { as: 'other', on: { 'other.x': name } }),
      ])
        expect(await db.repo.count(query)).toBe(expected)
    },
  )

  test("JSON's own null gives way to a fallback, as it is read as null", async () => {
    await db.repo.updateAll(Item, { meta: sql`'null'` })
    expect(await db.repo.one(items.select((it) => ({ meta: it.meta.coalesce({ a: 1 }) })))).toEqual({ meta: { a: 1 } })
  })

  test("an upsert of null leaves JSON's own null as it is, as an update does", async () => {
    const Loose = schema('loose', { id: field.id(), data: field.jsonb().nullable() })
    await createTables(db.repo, [Loose])
    await db.repo.query(sql`insert into loose (data) values ('null'), ('1')`)
    await db.repo.insertAll(
      Loose,
      [
        { id: 1, data: null },
        { id: 2, data: null },
      ],
      { onConflict: { target: 'id', action: 'replaceAll' } },
    )
    expect(await db.repo.query(sql`select data::text from loose order by id`)).toEqual([
      { data: 'null' },
      { data: null },
    ])
  })

  test('a new value is converted to its column, or refused, and never becomes null for being of another type', async () => {
    const changes = {
      state: (it) => expr.when(it.size.is('>', 1), 'archived', 'draft'),
      note: (it) => it.meta.at('n'),
      size: (it) => it.meta.at('digits'),
      clock: (it) => it.instant,
      instant: (it) => it.clock,
    }
    expect(await db.repo.updateAll(Item, changes, { returning: Object.keys(changes) })).toEqual([
      { state: 'archived', note: '4', size: 10, clock: AT, instant: AT },
    ])
    for (const key of ['word', 'half'])
      await expect(db.repo.updateAll(Item, { size: (it) => it.meta.at(key) })).rejects.toThrow('invalid input')
  })

  test.each(['CET', 'PST', '+05:00'])('%s is refused as a zone, since PostgreSQL means another by it', (timeZone) => {
    expect(() => items.orderBy((it) => it.instant.part('hour', { timeZone }))).toThrow('name of a zone')
  })

  test('find or create gives a row, however often another caller deletes it', async () => {
    const { id: _id, ...values } = await db.repo.one(Item)
    const work = async () => {
      const results = []
      for (let round = 0; round < 25; round++) {
        results.push(await db.repo.findOrCreate(change(Item, {}, values), { by: 'name' }))
        await db.repo.deleteAll(Item)
      }
      return results
    }
    const results = await Promise.all(Array.from({ length: 6 }, work))
    expect(results.flat().filter(({ ok }) => !ok)).toEqual([])
  })
}
