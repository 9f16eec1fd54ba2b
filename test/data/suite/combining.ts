import { avg, change, expr, from, sql, sum } from 'kilonova/data'
import { expect, test } from 'vitest'
import { Article, Label, Remark, Writer } from '../fixtures/journal.ts'
import { useJournal } from './journal.ts'

export function combining(db) {
  const { column, ids, each, byCursor } = useJournal(db)
  const [articles, remarks, writers] = [from(Article), from(Remark), from(Writer)]
  const [adas, popular] = [articles.where({ authorId: 1 }), articles.where('viewCount', '>', 10)]
  const top = remarks.where({ id: 1 })
  const replies = (remark) => remark.replies

  test('union, unionAll, intersect and except, from left to right', async () => {
    expect(await ids(adas.union(popular))).toEqual([1, 2, 3])
    expect(await ids(adas.unionAll(popular))).toEqual([1, 2, 2, 3])
    expect([await ids(adas.intersect(popular)), await ids(adas.except(popular))]).toEqual([[2], [1]])
    expect(await ids(adas.union(popular).intersect(articles.where({ id: 3 })))).toEqual([3])
    const ends = articles.orderBy('id').limit(1).union(articles.orderBy('id', 'desc').limit(1))
    expect([await ids(ends), await ids(ends.where('id', '>', 1)), await ids(ends.limit(1))]).toEqual([[1, 4], [4], [1]])
  })

  test('columns are matched by name, and keep their types and secrets', async () => {
    const first = articles
      .where({ id: 1 })
      .select({ kind: expr.value('article'), text: 'title', size: expr.value(null) })
    const second = writers.where({ id: 1 }).select({ size: 'karma', text: 'apiToken', kind: expr.value('writer') })
    const rows = await db.repo.all(first.union(second).orderBy('kind'))
    expect(rows).toEqual([
      { kind: 'article', size: null },
      { kind: 'writer', size: 2n ** 60n },
    ])
    expect(rows.map(({ text }) => text)).toEqual(['one', 'secret'])
    const mixed = articles.select({ n: 'viewCount' }).union(articles.select((it) => ({ n: it.id.dividedBy(8) })))
    expect(await column(mixed.orderBy('n').limit(5), 'n')).toEqual([0.125, 0.25, 0.375, 0.5, 5])
  })

  test('a union is paginated, and rows of one schema keep their associations', async () => {
    const feed = adas.union(popular).orderBy('viewCount', 'desc').preload('author')
    const { rows, total } = await db.repo.paginate(feed)
    expect([total, rows.map(({ id, author }) => `${id} ${author.name}`)]).toEqual([3, ['3 bob', '2 ada', '1 ada']])
    expect(await byCursor(feed, 1)).toEqual(rows)
    expect(await each(adas.union(popular), (article) => expr.count(article.labels))).toEqual([2, 1, 0])
    expect((await db.repo.update(change(Article, rows[0], { title: 'new' }))).value.title).toBe('new')
    const names = writers.select('name').union(from(Label).select('name'))
    expect((await db.repo.paginate(names, { page: 2, size: 3 })).rows).toEqual([{ name: 'js' }, { name: 'sql' }])
    expect(await byCursor(names, 2)).toHaveLength(5)
    await expect(byCursor(adas.unionAll(popular), 2)).rejects.toThrow('same place')
  })

  test("a union in a preload is of each parent's rows", async () => {
    const either = (own) => own.where({ id: 1 }).union(own.where({ id: 3 }))
    const rows = await db.repo.all(writers.orderBy('id').preload({ articles: either }))
    expect(rows.map((row) => row.articles.map(({ id }) => id))).toEqual([[1], [3], []])
  })

  test.each([
    ['only one has "title"', () => articles.select('id').union(articles.select('id', 'title'))],
    ['mixes the types id and string', () => articles.select('id').union(articles.select({ id: 'title' }))],
    ['lose the query', () => adas.preload('author').union(popular)],
    ['cannot lock', () => adas.union(popular.lock())],
    ['the result of union()', () => adas.union(popular).lock()],
    ['the result of union()', () => adas.select('id').union(remarks.select('id')).preload('author')],
    ['the result of except()', () => db.repo.updateAll(adas.except(popular), { title: 'x' })],
    ['the result of recursive()', () => db.repo.deleteAll(top.recursive(replies))],
    ['might never end', () => top.select('text').recursive(() => remarks.select('text'))],
    ['no one path', () => top.recursive(replies, { distinct: true, depthAs: 'depth' })],
    ['already have', () => top.recursive(replies, { depthAs: 'text' })],
    ['no option "depth"', () => top.recursive(replies, { depth: 1 })],
    ['Call it last', () => articles.with(popular)],
    ['from(query)', () => articles.where(() => expr.rowNumber().is('=', 1))],
    ['cannot hold another', () => expr.rowNumber().sum().over()],
    ['after the cursor', () => db.repo.paginateByCursor(articles.selectAlso({ n: expr.rowNumber() }))],
    ['takes expressions', () => expr.rank({ orderBy: 'id' })],
    ['needs an orderBy', () => expr.count().over({ rows: [-1, 0] })],
    ['[first, last]', () => expr.count().over({ orderBy: expr.value(1), rows: ['1; --', 0] })],
    ['[first, last]', () => expr.count().over({ orderBy: expr.value(1), rows: [1, 0] })],
    ['one number', () => expr.count().over({ orderBy: expr.value('a'), range: [-1, 0] })],
  ])('refuses with "%s"', (message, misuse) => expect((async () => misuse())()).rejects.toThrow(message))

  test('a tree with its depth, downwards and upwards', async () => {
    const thread = top.recursive(replies, { depthAs: 'depth' }).orderBy('depth').preload('parent')
    const rows = await byCursor(thread, 3)
    expect(rows.map(({ id, depth, parent }) => `${id} ${depth} ${parent?.id}`)).toEqual([
      '1 0 undefined',
      '2 1 1',
      '3 1 1',
      '4 2 2',
    ])
    expect(await ids(top.recursive(replies, { maxDepth: 1 }))).toEqual([1, 2, 3])
    expect(await ids(top.recursive(replies, { maxDepth: 0 }))).toEqual([1])
    expect(await ids(remarks.where({ id: 4 }).recursive((row) => remarks.where({ id: row.parentId })))).toEqual([
      1, 2, 4,
    ])
    expect(await db.repo.deleteAll(remarks.where('id', 'in', top.recursive(replies).select('id')))).toBe(4)
  })

  test('each step may compute from the row before, and have its own limit', async () => {
    const paths = top.select({ id: 'id', path: 'text', weight: expr.value(1) }).recursive((above) =>
      above.replies
        .orderBy('id')
        .limit(1)
        .select((row) => ({ weight: above.weight.dividedBy(2), path: above.path.concat('/', row.text), id: 'id' })),
    )
    expect((await db.repo.all(paths.orderBy('id'))).at(-1)).toEqual({ id: 4, path: 'r1/r2/r4', weight: 0.25 })
  })

  test('a cycle ends, in each of the ways', async () => {
    await db.repo.updateAll(top, { parentId: 4 })
    expect(await ids(top.recursive(replies))).toEqual([1, 2, 3, 4])
    expect(await ids(top.recursive(replies, { cycleBy: 'articleId' }))).toEqual([1])
    expect(await ids(top.recursive(replies, { cycleBy: [], maxDepth: 3 }))).toEqual([1, 1, 2, 3, 4])
    const two = remarks.where('id', '<', 3)
    expect(await db.repo.count(two.recursive(replies))).toBe(8)
    expect(await ids(two.recursive(replies, { distinct: true }))).toEqual([1, 2, 3, 4])
    expect(await ids(two.recursive(replies, { distinct: true, maxDepth: 9 }))).toEqual([1, 2, 3, 4])
  })

  test('a recursive query may be correlated, and hold another', async () => {
    expect(await each(remarks, (remark) => expr.count(remark.replies.recursive(replies)))).toEqual([3, 1, 0, 0, 0])
    const evens = (outer) => outer.replies.recursive((inner) => inner.replies.where('id', '>', outer.id.plus(2)))
    expect(await ids(top.recursive(evens))).toEqual([1, 2, 3, 4, 4])
  })

  test('a CTE is computed once, however often it is used', async () => {
    const totals = articles.groupBy('authorId').select({ by: 'authorId', views: sum('viewCount') })
    const mean = from(totals).select({ mean: avg('views') })
    const above = writers
      .join(totals, { as: 't', on: { 't.by': 'id' } })
      .where('t.views', '>', mean)
      .with(mean, totals)
    expect([await ids(above), await db.repo.count(above)]).toEqual([[1, 2], 2])
    expect(above.toSql().text.match(/sum\(/g)).toHaveLength(1)
    const lots = articles.select({ id: 'id', lot: sql`random()` })
    const twice = from(lots).join(lots, { as: 'again', on: { 'again.lot': 'lot' } })
    expect([await db.repo.count(twice), await db.repo.count(twice.with(lots))]).toEqual([0, 4])
    const nested = articles
      .where('id', 'in', twice.select('id').where('id', 'in', from(adas).select('id')).with(lots))
      .with(adas)
    expect(await db.repo.updateAll(nested, { title: 'x' })).toBe(2)
  })

  test('window functions number, shift and add up rows', async () => {
    const most = (row) => ({ orderBy: row.viewCount.desc() })
    const values = (build) => each(articles, build)
    expect(await values((row) => expr.rowNumber({ orderBy: [row.viewCount.desc(), row.id] }))).toEqual([3, 1, 2, 4])
    expect(await values((row) => expr.rank(most(row)))).toEqual([3, 1, 1, 4])
    expect(await values((row) => expr.denseRank(most(row)))).toEqual([2, 1, 1, 3])
    expect(await values((row) => row.title.lag({ orderBy: row.id, partitionBy: row.authorId }))).toEqual([
      null,
      'one',
      null,
      null,
    ])
    expect(await values((row) => row.id.lead({ orderBy: row.id, offset: 2 }))).toEqual([3, 4, null, null])
    expect(await values((row) => row.viewCount.sum().over({ orderBy: row.id }))).toEqual([10, 40, 70, 75])
    expect(await values((row) => row.viewCount.avg().over({ orderBy: row.id, rows: [-1, 0] }))).toEqual([
      10, 20, 30, 17.5,
    ])
    expect(await values((row) => expr.count().over({ orderBy: row.viewCount, range: [-5, Infinity] }))).toEqual([
      4, 2, 2, 4,
    ])
    expect(await values((row) => expr.count().filter(row.id.is('>', 1)).over({ partitionBy: row.authorId }))).toEqual([
      1, 1, 1, 1,
    ])
    expect(await values((row) => row.id.is('>', 3).max().over())).toEqual([true, true, true, true])
    const [, second] = await db.repo.all(
      writers
        .orderBy('id')
        .select((row) => ({ karma: row.karma.lag({ orderBy: row.id }), token: row.apiToken.lag({ orderBy: row.id }) })),
    )
    expect([{ ...second }, second.token]).toEqual([{ karma: 2n ** 60n }, 'secret'])
  })

  test("a window is filtered through from(), and in a preload sees one parent's rows", async () => {
    const numbered = (query) => query.selectAlso((row) => ({ n: expr.rowNumber({ orderBy: row.id }) }))
    expect(await ids(from(numbered(popular)).where({ n: 2 }))).toEqual([3])
    const rows = await db.repo.all(writers.orderBy('id').preload({ articles: numbered }))
    expect(rows.map((row) => row.articles.map(({ n }) => n))).toEqual([[1, 2], [1], []])
  })
}
