import { change, field, from, schema, sql } from 'kilonova/data'
import { beforeEach, expect, test } from 'vitest'
import { createTables, emptyDatabase } from '../../support/database.ts'

const Part = schema('parts', {
  id: field.id(),
  code: field.text().unique(),
  note: field.text().default(''),
  parent_id: field.references(() => Part).nullable(),
})
const Line = schema('lines', { id: field.id(), note: field.text() })
const many = (count) => Array.from({ length: count }, () => ({ note: 'x'.repeat(1000) }))

/** A write takes its values, and its place in a transaction, when it is called. */
export function callOrder(db) {
  beforeEach(async () => {
    await emptyDatabase(db.repo)
    await createTables(db.repo, [Part, Line])
  })

  test.each([3, 3000])('a list of %i rows may be emptied once insertAll has it', async (count) => {
    const rows = many(count)
    const written = db.repo.insertAll(Line, rows)
    if (count < 100) rows[0].note = 'edited'
    rows.length = 0
    expect([await written, await db.repo.count(from(Line).where({ note: 'edited' }))]).toEqual([count, 0])
  })

  const row = { code: 'a', note: 'first' }
  const conflict = (action) => ({ onConflict: { target: 'code', action } })
  test.each([
    (repo) => repo.insertAll(Part, [row], conflict({ replace: ['note'] })),
    (repo) => repo.insertAll(Part, [row], conflict('replaceAll')),
    (repo) => repo.insert(change(Part, row), conflict({ replace: ['note'] })),
    (repo) => repo.insert(change(Part, row), conflict('replaceAll')),
    (repo) => repo.update(change(Part, { id: 1, ...row }, row)),
  ])('no later call overtakes a write in a transaction', async (write) => {
    await db.repo.insertAll(Part, [{ code: 'a' }])
    const { value } = await db.repo.transaction(() =>
      Promise.all([write(db.repo), db.repo.get(Part, 1), db.repo.updateAll(Part, { note: 'last' })]),
    )
    expect([value[1].note, (await db.repo.get(Part, 1)).note]).toEqual(['first', 'last'])
  })

  test("a write of several statements that fails is its transaction's failure", async () => {
    await db.repo.insertAll(Part, [{ code: 'a' }])
    const { error } = await db.repo.transaction(async () => {
      await db.repo.insert(change(Part, { code: 'b', parent_id: 99 }), conflict('replaceAll'))
      await db.repo.count(Part)
    })
    expect(error.errors).toEqual({ parent_id: ['does not exist'] })
  })

  test('rows keep their order when only some give a field that the database fills', async () => {
    const rows = [
      { id: 90, code: 'a' },
      { code: 'b', note: 'first', parent_id: 90 },
      { id: 91, code: 'b' },
      { id: 92, code: 'c', parent_id: 1 },
    ]
    expect(await db.repo.insertAll(Part, rows, { onConflict: { action: 'nothing' } })).toBe(3)
    expect((await db.repo.getBy(Part, { code: 'b' })).note).toBe('first')
    const lines = Array.from({ length: 40_000 }, (_, index) => ({
      note: `${index}`,
      id: index % 2 ? -index : undefined,
    }))
    expect(await db.repo.insertAll(Line, lines)).toBe(40_000)
    expect((await db.repo.get(Line, 20_000)).note).toBe('39998')
  })

  test.each([1, 3000])(
    '%i rows are stored as insert stores one, where only the field or the column is JSON',
    async (count) => {
      await db.repo.query(sql`create table docs (a jsonb, b text)`)
      const Doc = schema('docs', { a: field.text(), b: field.jsonb() })
      const row = { a: '{"n": 1}', b: '12' }
      await db.repo.insert(change(Doc, row))
      await db.repo.insertAll(Doc, Array(count).fill(row))
      expect(await db.repo.query(sql`select distinct * from docs`)).toEqual([{ a: { n: 1 }, b: '"12"' }])
    },
  )

  test('a row of a large insertAll may refer to a later one', async () => {
    const rows = many(3000).map(({ note }, index) => ({ id: index + 1, code: `${index}`, note, parent_id: 3000 }))
    expect(await db.repo.insertAll(Part, rows)).toBe(3000)
  })
}
