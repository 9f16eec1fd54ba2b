import { sql } from 'kilonova/data'
import { afterAll, beforeAll, beforeEach } from 'vitest'
import { createTables, emptyDatabase } from '../../support/database.ts'
import { Article, Company, Favourite, Label, Labelling, Payer, Remark, Writer } from '../fixtures/journal.ts'

/** Gives each test of a suite the same few rows, and gives the suite short ways to read. */
export function useJournal(db) {
  beforeAll(async () => {
    await emptyDatabase(db.repo)
    await db.repo.query(sql`create schema billing`)
    await createTables(db.repo, [Company, Writer, Payer, Article, Favourite, Remark, Label, Labelling])
  })
  afterAll(() => db.repo.query(sql`drop schema billing cascade`))
  beforeEach(async () => {
    const { repo } = db
    await repo.query(sql`truncate companies, billing.labels restart identity cascade`)
    await repo.insertAll(Company, [{ name: 'Acme' }])
    await repo.insertAll(Writer, [
      { name: 'ada', apiToken: 'secret', karma: 2n ** 60n, companyId: 1 },
      { name: 'bob', mentorId: 1 },
      { name: 'cy', mentorId: 2 },
    ])
    await repo.insertAll(Payer, [{ writerId: 2 }, { writerId: 2 }, { writerId: 1 }])
    await repo.insertAll(Article, [
      { title: 'one', bodyText: 'first', viewCount: 10, authorId: 1 },
      { title: 'two', viewCount: 30, authorId: 1 },
      { title: 'three', viewCount: 30, authorId: 2 },
      { title: 'four', viewCount: 5 },
    ])
    const pairs = (left, right, text) =>
      text.split(' ').map(([a, b]) => ({ [left]: Number(a), [right]: Number(b) || null }))
    await repo.insertAll(Favourite, pairs('articleId', 'userId', '11 12 32'))
    await repo.insertAll(Label, [{ name: 'js' }, { name: 'sql' }])
    await repo.insertAll(Labelling, pairs('articleId', 'labelId', '11 12 22'))
    // 1 has the replies 2 and 3, and 2 has 4.
    const remarks = pairs('articleId', 'parentId', '1- 11 11 12 2-')
    await repo.insertAll(
      Remark,
      remarks.map((remark, index) => ({ ...remark, text: `r${index + 1}` })),
    )
  })
  const column = async (query, name) => (await db.repo.all(query)).map((row) => row[name])
  return {
    column,
    ids: (query) => column(query.orderBy('id'), 'id'),
    /** An expression's value for each row. */
    each: (query, build) =>
      column(
        query.orderBy('id').select((row) => ({ value: build(row) })),
        'value',
      ),
    async byCursor(query, size) {
      const rows = []
      for (let after; after !== null; ) {
        const page = await db.repo.paginateByCursor(query, { after, size })
        rows.push(...page.rows)
        after = page.next
      }
      return rows
    },
  }
}
