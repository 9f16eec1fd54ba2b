import { view } from 'kilonova'
import { belongsTo, cast, change, field, from, hasMany, schema, sql } from 'kilonova/data'
import { beforeEach, expect, test } from 'vitest'
import { createTables, emptyDatabase } from '../../support/database.ts'
import { folderWith, serve } from '../../support/serve.ts'

const Customer = schema('customers', {
  id: field.id(),
  code: field.text().nullable().unique(),
  notes: hasMany(() => Note, 'code'),
})
const Note = schema('notes', {
  id: field.id(),
  code: field
    .text()
    .nullable()
    .references(() => Customer, { field: 'code' }),
  customer: belongsTo(() => Customer, 'code'),
})
const Price = schema('prices', { id: field.id(), since: field.datetime(), until: field.datetime(), day: field.date() })

/** A key that is null, and a time that never comes. */
export function missingValues(db) {
  beforeEach(async () => {
    await emptyDatabase(db.repo)
    await createTables(db.repo, [Customer, Note, Price])
  })

  test('nothing can be linked to a row whose referenced field is null', async () => {
    const { error } = await db.repo.insert(change(Customer, {}).putAssoc('notes', [{}]))
    expect([error?.errors, await db.repo.count(Note)]).toEqual([{ code: ["can't be blank"] }, 0])
    const { value: customer } = await db.repo.insert(change(Customer, {}))
    const { value: note } = await db.repo.insert(change(Note, {}))
    const linked = await db.repo.update(change(Note, note).putAssoc('customer', customer))
    expect(linked.error?.errors).toEqual({ 'customer.code': ["can't be blank"] })
  })

  test('an infinite time is a Date beyond all others, and stays infinite', async () => {
    await db.repo.query(sql`insert into prices values (9, '-infinity', 'infinity', 'infinity')`)
    const price = await db.repo.get(Price, 9)
    expect([price.since < new Date('0001-01-01'), price.until > new Date('9999-12-31')]).toEqual([true, true])
    const sent = JSON.parse(JSON.stringify(price))
    expect(sent).toEqual({ id: 9, since: '-infinity', until: 'infinity', day: 'infinity' })
    expect(cast(Price, price, sent, ['since', 'until', 'day']).toJSON()).toEqual({
      valid: true,
      changes: {},
      errors: {},
    })
    expect(Object.keys(cast(Price, {}, sent, ['until', 'day']).errors)).toEqual(['until', 'day'])

    await db.repo.insert(change(Price, {}, { ...price, id: 10, day: '2026-01-01' }))
    expect(await db.repo.count(from(Price).where(sql`until = 'infinity' and since = ${price.since}`))).toBe(2)
    const views = folderWith({ 'price.liquid': '{{ price.since }} {{ until | date: "%F" }}' })
    const { get } = await serve((r) => [r.get('/', () => view('price', { price, until: price.until }))], { views })
    expect((await get('/')).text).toBe('-infinity infinity')
  })
}
