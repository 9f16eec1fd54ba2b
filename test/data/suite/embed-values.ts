import { cast, change, embedded, field, from, schema, sql } from 'kilonova/data'
import { beforeEach, expect, test } from 'vitest'
import { createTables, emptyDatabase } from '../../support/database.ts'

const Line = embedded({
  sku: field.text().primaryKey(),
  price: field.decimal({ precision: 8, scale: 2 }).default('0'),
  batches: field.array(field.uuid()).default([]),
  seal: field.bytes().nullable(),
})
const Parcel = embedded({ lines: field.embedsMany(Line) })
const Cart = schema('carts', {
  id: field.id(),
  lines: field.embedsMany(Line),
  parcel: field.embedsOne(Parcel).nullable(),
})

/** Embeds that the app's own code gives, in writes and in filters. */
export function embedValues(db) {
  beforeEach(async () => {
    await emptyDatabase(db.repo)
    await createTables(db.repo, [Cart])
  })

  test('a misspelt key in an embed is an error, and a key beside all of its fields is not', async () => {
    const Label = embedded({ text: field.text().nullable(), code: field.text().redacted().nullable() })
    const Box = schema('boxes', { id: field.id(), label: field.embedsOne(Label) })
    for (const changeset of [
      change(Box, {}, { label: { txet: 'a' } }),
      change(Box, {}).putEmbed('label', { txet: 'a' }),
    ])
      expect(changeset.errors).toEqual({ label: ['has no field txet'] })
    await expect(db.repo.insertAll(Box, [{ label: { txet: 'a' } }])).rejects.toThrow('has no field txet')
    expect(change(Box, {}, { label: { text: 'a', selected: true } }).valid).toBe(true)
  })

  test('two items with one key are refused, however they are given', async () => {
    const lines = [{ sku: 'A' }, { sku: 'A', price: '2' }]
    expect(change(Cart, {}).putEmbed('lines', lines).errors).toEqual({ 'lines.1.sku': ['has already been taken'] })
    expect(change(Cart, {}, { lines, parcel: { lines } }).details).toMatchObject({
      lines: [{ code: 'item', values: { index: 1, cause: 'unique' } }],
      parcel: [{ code: 'field' }],
    })
    await expect(db.repo.insertAll(Cart, [{ lines }])).rejects.toThrow('KN_BAD_VALUE')
  })

  test('without a key, the item that says more has first choice of the stored ones', () => {
    const Note = embedded({ kind: field.text(), text: field.text().nullable() })
    const Pad = schema('pads', { id: field.id(), notes: field.embedsMany(Note) })
    const [one, two] = ['1', '2'].map((text) => ({ kind: 'a', text }))
    const edit = cast(Pad, { id: 1, notes: [one, two] }, { notes: [{ kind: 'a' }, one] }, [])
    const { changes } = edit.castEmbed('notes', (data, params) => cast(Note, data, params, ['kind', 'text']))
    expect(changes.notes).toEqual([two, one])
  })

  test('a field that older rows lack reads the same each time, though its default does not', async () => {
    const random = () => field.uuid().default(() => crypto.randomUUID())
    const words = field.array(field.text()).default(() => [])
    const Later = embedded({ id: random().primaryKey(), token: random(), words, sku: field.text(), n: field.integer() })
    const Newer = schema('carts', { id: field.id(), lines: field.embedsMany(Later) })
    await db.repo.query(sql`insert into carts (lines) values ('[{"sku": "A", "n": 1}, {"sku": "A", "n": 1}]')`)
    const read = () => db.repo.get(Newer, 1)
    const shown = await read()
    expect(shown.lines[0]).toEqual({ id: expect.any(String), words: [], sku: 'A', n: 1 })
    expect((await db.repo.update(cast(Newer, await read(), {}, []))).value).toEqual(shown)

    const sent = { lines: shown.lines.map(({ id }, n) => ({ id, n })) }
    const edit = cast(Newer, await read(), sent, []).castEmbed('lines', (data, params) =>
      cast(Later, data, params, ['n']),
    )
    await db.repo.update(edit)
    expect((await read()).lines).toMatchObject(
      sent.lines.map((line) => ({ ...line, sku: 'A', token: expect.any(String) })),
    )
  })

  test('undeclared keys outlive a save from a clone of the row', async () => {
    await db.repo.query(sql`insert into carts (lines) values ('[{"sku": "A", "theirs": 1}]')`)
    const row = structuredClone(await db.repo.get(Cart, 1))
    const edit = cast(Cart, row, { lines: [{ sku: 'A', price: '2' }] }, [])
    await db.repo.update(edit.castEmbed('lines', (data, params) => cast(Line, data, params, ['price'])))
    expect(await db.repo.query(sql`select lines from carts`)).toMatchObject([{ lines: [{ price: '2.00', theirs: 1 }] }])
  })

  test("a row's own date, list or embed is no change, unless it was edited", async () => {
    await db.repo.query(
      sql`create table jobs as select 1 as id, now() as due, '{}'::jsonb as meta, array['a'] as tags, '[{"sku": "A"}]'::jsonb as lines`,
    )
    const fields = {
      due: field.datetime(),
      meta: field.jsonb(),
      tags: field.array(field.text()),
      lines: field.embedsMany(Line),
    }
    const Job = schema('jobs', { id: field.id(), ...fields })
    const job = await db.repo.get(Job, 1)
    expect(change(Job, job, { ...job }).changes).toEqual({})
    job.due.setUTCFullYear(2001)
    job.meta.a = job.lines[0].sku = job.tags[0] = 'b'
    expect(Object.keys(change(Job, job, { ...job }).changes)).toEqual(Object.keys(fields))
  })

  test('contains finds a value in the spelling that it was saved from', async () => {
    const line = { sku: 'A', price: '1.5', batches: [crypto.randomUUID().toUpperCase()], seal: Buffer.from('ab') }
    await db.repo.insertAll(Cart, [{ lines: [line], parcel: { lines: [line] } }, { lines: [{ sku: 'A' }] }])
    const found = (name, part) => db.repo.count(from(Cart).where(name, 'contains', part))
    for (const name of ['price', 'batches', 'seal']) {
      const lines = [{ [name]: line[name] }]
      expect([await found('lines', lines), await found('parcel', { lines })], name).toEqual([1, 1])
    }
    expect(await found('lines', { sku: 'A' })).toBe(2)
    expect([await found('lines', [{ price: '1.501' }]), await found('lines', [{ seal: null }])]).toEqual([0, 1])
  })
}
