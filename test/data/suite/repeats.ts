import { cast, change, embedded, field, from, hasMany, multi, schema } from 'kilonova/data'
import { beforeEach, expect, test } from 'vitest'
import { createTables, emptyDatabase } from '../../support/database.ts'

const Size = embedded({ width: field.integer(), height: field.integer() })
const Order = schema('orders', {
  id: field.id(),
  status: field.text().default('new'),
  note: field.text().default(''),
  size: field.embedsOne(Size).nullable(),
  items: hasMany(() => Item, 'order_id'),
})
const Item = schema('items', {
  id: field.id(),
  name: field.text().default('-'),
  price: field.integer().default(0),
  size: field.embedsOne(Size).nullable(),
  order_id: field.references(() => Order),
})

/** One name that is cast twice, and one row that is saved twice. */
export function repeats(db) {
  const read = () => db.repo.get(from(Order).preload('items'), 1)
  const items = async () => (await read()).items.map(({ name, price }) => `${name} ${price}`)
  const only = (of, name) => (data, params) => cast(of, data, params, [name])
  const save = async (changeset) => expect((await db.repo.update(changeset)).error?.errors).toBeUndefined()
  let order

  beforeEach(async () => {
    await emptyDatabase(db.repo)
    await createTables(db.repo, [Order, Item])
    await db.repo.insert(change(Order, {}).putAssoc('items', [{ name: 'a' }, { name: 'b' }]))
    order = await read()
  })

  test.each([
    {
      items: [
        { id: 1, name: 'A', price: 1 },
        { name: 'C', price: 3 },
      ],
    },
    {
      'items[0][id]': '1',
      'items[0][name]': 'A',
      'items[0][price]': '1',
      'items[1][name]': 'C',
      'items[1][price]': '3',
    },
  ])('a second castAssoc adds to the first', async (params) => {
    const named = cast(Order, order, params, []).castAssoc('items', only(Item, 'name'), { onReplace: 'delete' })
    await save(named.castAssoc('items', only(Item, 'price')))
    expect(await items()).toEqual(['A 1', 'C 3'])
  })

  test('and each error of either shows once', () => {
    const params = { items: [{ id: 9, name: 1, price: 'x' }] }
    const named = cast(Order, order, params, []).castAssoc('items', only(Item, 'name'))
    expect(named.castAssoc('items', only(Item, 'price'), { onReplace: 'keep' }).errors).toEqual({
      'items.0.id': ['does not exist'],
      'items.0.name': ['must be text'],
      'items.0.price': ['must be a whole number, such as 42'],
    })
  })

  test('a second castEmbed adds to the first, at any depth', async () => {
    const size = { width: 1, height: 2 }
    const sized = (name) => (changeset) => changeset.castEmbed('size', only(Size, name))
    const both = (name) => (changeset) =>
      sized(name)(changeset).castAssoc('items', (data, params) => sized(name)(cast(Item, data, params, [])))
    const first = both('width')(cast(Order, order, { size, items: [{ id: 1, size }, { id: 2 }] }, []))
    expect(Object.keys(first.errors)).toEqual(['size.height', 'items.0.size.height'])
    await save(both('height')(first))
    expect(await read()).toMatchObject({ size, items: [{ size }, { size: null }] })
  })

  test("with onReplace: 'keep', rows join those that the changeset already has", async () => {
    const keep = { onReplace: 'keep' }
    const sent = cast(Order, order, { items: [{ id: 1, name: 'A' }, { name: 'c' }] }, [])
    const edited = sent.castAssoc('items', only(Item, 'name'), { onReplace: 'delete' })
    await save(edited.putAssoc('items', [{ name: 'd' }, order.items[0]], keep).putAssoc('items', [{ name: 'e' }], keep))
    expect(await items()).toEqual(['A 0', 'c 0', 'd 0', 'e 0'])
  })

  test('without it, putAssoc replaces them, as putChange does a value', async () => {
    const options = { onReplace: 'delete' }
    await save(
      change(Order, order)
        .putAssoc('items', [{ name: 'c' }], options)
        .putAssoc('items', [{ name: 'd' }], options),
    )
    expect(await items()).toEqual(['d 0'])
  })

  test.each([
    (row, status) => change(Order, row, { status }),
    (row, status) => change(Order, row).putChange('status', status),
    (row, status) => cast(Order, row, { status }, ['status']),
  ])('a row that was saved with another value can be saved with its first one again', async (setting) => {
    await save(setting(order, 'paid'))
    await save(setting(order, 'new'))
    expect((await read()).status).toBe('new')

    const row = await read()
    await db.repo.multi(multi().update('there', setting(row, 'paid')).update('back', setting(row, 'new')))
    expect((await read()).status).toBe('new')
  })

  test('and so can a child, while the other columns are left to whoever changed them', async () => {
    const [first, second] = order.items
    await save(change(Order, order).putAssoc('items', [change(Item, first, { price: 5 }), second]))
    await db.repo.updateAll(from(Item).where({ id: 1 }), { name: 'theirs' })
    await save(change(Order, order).putAssoc('items', [change(Item, first, { price: 0, name: 'a' }), second]))
    expect(await items()).toEqual(['theirs 0', 'b 0'])
  })

  test('and a copy of a child', async () => {
    const [first, second] = order.items
    for (const price of [5, 0]) await save(change(Order, order).putAssoc('items', [{ ...first, price }, second]))
    expect(await items()).toEqual(['a 0', 'b 0'])
  })

  test('the getters of a class are read as its fields', async () => {
    class Input {
      get status() {
        return 'paid'
      }
      get items() {
        return [{ id: 1, name: 'A' }, { id: 2 }]
      }
    }
    await save(cast(Order, order, new Input(), ['status', 'note']).castAssoc('items', only(Item, 'name')))
    expect([(await read()).status, await items()]).toEqual(['paid', ['A 0', 'b 0']])
    expect(change(Order, {}, new Input()).changes).toEqual({ status: 'paid' })
    expect(
      (
        await db.repo.insert(
          change(
            Order,
            new (class {
              get note() {
                return 'n'
              }
            })(),
          ),
        )
      ).value.note,
    ).toBe('n')
  })
}
