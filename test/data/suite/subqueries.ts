import { and, cast, change, count, expr, field, from, manyToMany, not, or, schema, sql, sum } from 'kilonova/data'
import { expect, test } from 'vitest'
import { Article, Favourite, Label, Payer, Remark, Writer } from '../fixtures/journal.ts'
import { useJournal } from './journal.ts'

export function subqueries(db) {
  const { column, ids, each, byCursor } = useJournal(db)
  const [articles, remarks, writers] = [from(Article), from(Remark), from(Writer)]
  const favoured = articles.selectAlso((article) => ({
    fans: expr.count(article.favourites),
    mine: expr.exists(article.favourites.where({ userId: 1 })),
  }))

  test('each article with its number of favourites, and whether I am among them', async () => {
    expect(await db.repo.all(favoured.orderBy('fans', 'desc').orderBy('id').limit(3))).toMatchObject([
      { id: 1, title: 'one', inserted_at: expect.any(Date), fans: 2, mine: true },
      { id: 3, fans: 1, mine: false },
      { id: 2, fans: 0, mine: false },
    ])
    expect(await each(articles, (article) => expr.count(article.labels))).toEqual([2, 1, 0, 0])
    expect(await each(articles, (article) => expr.exists(article.author))).toEqual([true, true, true, false])
  })

  test("a preload's union or recursion gives rows that are not the parent's own", async () => {
    const held = async (query, name) =>
      (await db.repo.all(query.orderBy('id'))).map((row) => row[name].map(({ id }) => id))
    const below = (query) => query.recursive((remark) => remark.replies)
    expect(await held(remarks.preload({ replies: below }), 'replies')).toEqual([[2, 3, 4], [4], [], [], []])
    const last = (query) => from(below(query)).orderBy('id', 'desc').limit(1)
    expect(await held(remarks.preload({ replies: last }), 'replies')).toEqual([[4], [4], [], [], []])
    const withFirst = (query) => query.union(from(Label).where({ id: 1 }))
    expect(await held(articles.preload({ labels: withFirst }), 'labels')).toEqual([[1, 2], [1, 2], [1], [1]])
  })

  test('a query on a query keeps its preloads, until it selects anew', async () => {
    const outer = from(articles.preload('author').selectAlso({ one: expr.value(1) })).where({ id: 3 })
    expect(await db.repo.all(outer.omit('title'))).toMatchObject([{ one: 1, author: { name: 'bob' } }])
    expect(await db.repo.all(outer.select({ n: count() }))).toEqual([{ n: 1 }])
  })

  test('a preload refuses another field under the name of its key, unless a join makes them equal', async () => {
    const joined = articles.join('author').where({ id: 3 })
    await expect(db.repo.all(joined.select({ id: 'author.id' }).preload('labels'))).rejects.toThrow('is "author.id"')
    expect(await db.repo.all(joined.select({ authorId: 'author.id' }).preload('author'))).toMatchObject([
      { author: { id: 2 } },
    ])
  })

  test("a fragment whose own table would hide the outer row's is refused", async () => {
    expect(() => each(writers, (it) => sql`(select count(*) from users where users.mentor_id = ${it.id})`)).toThrow(
      'another name',
    )
    expect(await each(writers, (it) => sql`(select count(*) from users u where u.mentor_id = ${it.id})`)).toEqual([
      1, 1, 0,
    ])
    expect(
      await each(writers, (it) => sql`${it.id} in (select mentor_id from users where 'from users' <> '')`),
    ).toEqual([true, true, null])
  })

  test("after a union or from(), a fragment's column is still the inner row's", async () => {
    const below = (it) => it.replies.recursive((remark) => remark.replies)
    const counts = (inner, test) => each(remarks, (it) => expr.count(inner(it).where(test)))
    expect(await counts(below, sql`parent_id = 2`)).toEqual([1, 1, 0, 0, 0])
    expect(await counts(below, sql`remarks.id > 2`)).toEqual([2, 1, 0, 0, 0])
    expect(await counts((it) => from(from(it.replies)), sql`parent_id = 1`)).toEqual([2, 0, 0, 0, 0])
    const joined = (it) => sql`(select count(*) from (users left join companies c on true) where mentor_id = ${it.id})`
    expect(() => each(writers, joined)).toThrow('another name')
  })

  test('a write refuses a limit or an offset that counts other things than rows', async () => {
    for (const query of [articles.select('authorId').distinct().offset(3), articles.select({ n: count() }).limit(1)])
      await expect(db.repo.deleteAll(query)).rejects.toThrow('counts groups')
    expect(await db.repo.deleteAll(articles.join('favourites').distinct().orderBy('id').limit(1))).toBe(1)
  })

  test('a link that is there twice counts twice, as in a preload', async () => {
    const Link = schema('links', { a: field.references(() => Post), b: field.references(() => Label) })
    const Post = schema('articles', {
      id: field.id(),
      labels: manyToMany(() => Label, { through: () => Link, from: 'a', to: 'b' }),
    })
    await db.repo.query(sql`create table links as select * from (values (1, 1), (1, 2), (1, 1)) as pairs (a, b)`)
    const post = await db.repo.get(
      from(Post)
        .selectAlso((it) => ({ n: expr.count(it.labels) }))
        .preload('labels'),
      1,
    )
    expect([post.n, post.labels.length]).toEqual([3, 3])
  })

  test('an expression that is grouped by its name may be built again inside another', async () => {
    const grouped = articles
      .select((it) => ({ k: it.viewCount.plus(1), j: it.viewCount.plus(1).times(2) }))
      .groupBy('k')
    expect(await column(grouped.orderBy('k'), 'j')).toEqual([12, 22, 62])
  })

  test("an edit in place of a nested save's result is noticed, as of any row that was read", async () => {
    const { value } = await db.repo.insert(change(Article, {}, { title: 'old' }).putAssoc('remarks', [{ text: 'a' }]))
    value.title = 'new'
    await expect(db.repo.update(change(Article, value, {}))).rejects.toThrow('was edited')
    await db.repo.update(change(Article, value, { title: value.title }))
    expect((await db.repo.get(Article, value.id)).title).toBe('new')
  })

  test("an expression that is selected under a field's name is what later calls mean by it", async () => {
    const negated = articles.select((it) => ({ viewCount: it.viewCount.times(-1) }))
    expect((await byCursor(negated.orderBy('viewCount'), 1)).map(({ viewCount }) => viewCount)).toEqual([
      -30, -30, -10, -5,
    ])
    const halves = articles.select((it) => ({ id: expr.when(it.id.is('<', 3), 0, 1), viewCount: it.viewCount.sum() }))
    expect(await column(halves.groupBy('id').orderBy('viewCount'), 'viewCount')).toEqual([35, 40])
    expect(await column(articles.select({ id: sql`-id` }).orderBy('id'), 'id')).toEqual([-1, -2, -3, -4])
  })

  test('an aggregate of the outer row alone is refused, since it would fold the outer query', async () => {
    expect(() => each(writers, (it) => expr.value(articles.select(() => ({ n: it.id.sum() }))))).toThrow(
      'outer row alone',
    )
    const mixed = (it) => expr.value(it.articles.select((own) => ({ n: own.id.plus(it.id).sum().plus(expr.count()) })))
    expect(await each(writers, mixed)).toEqual([7, 6, null])
  })

  test('groups can be counted, and asked for, without a select', async () => {
    const busy = (query) => query.groupBy('authorId').having(count(), '>', 1)
    expect([await db.repo.count(articles.groupBy('authorId')), await db.repo.exists(busy(articles))]).toEqual([3, true])
    expect(await ids(writers.where((it) => expr.exists(busy(it.articles))))).toEqual([1])
    expect(await each(writers, (it) => expr.count(it.articles.groupBy('viewCount')))).toEqual([2, 1, 0])
  })

  test("a join may have the name of the query's own table", async () => {
    const paying = writers.join(Payer, { as: 'users', on: { 'users.writerId': 'id' } })
    expect(await column(paying.orderBy('users.id').select('name'), 'name')).toEqual(['bob', 'bob', 'ada'])
  })

  test('a cursor belongs to the values in its order, and a look-up takes no window', async () => {
    const near = (views) => articles.orderBy((it) => it.viewCount.minus(views))
    const { next } = await db.repo.paginateByCursor(near(1), { size: 1 })
    expect((await db.repo.paginateByCursor(near(1), { after: next })).rows).toHaveLength(3)
    await expect(db.repo.paginateByCursor(near(2), { after: next })).rejects.toThrow('cursor')
    const ranked = articles.selectAlso((it) => ({ place: expr.rowNumber({ orderBy: it.id }) }))
    await expect(db.repo.get(ranked, 3)).rejects.toThrow('from(query)')
    await expect(db.repo.getBy(ranked, { id: 3 })).rejects.toThrow('from(query)')
    expect((await db.repo.getBy(from(ranked), { id: 3 })).place).toBe(3)
  })

  test('rows that were chosen by a selected name can be returned', async () => {
    expect(await db.repo.deleteAll(favoured.orderBy('fans', 'desc').limit(1), { returning: ['id'] })).toEqual([
      { id: 1 },
    ])
  })

  test('a selected subquery keeps its type and its redaction', async () => {
    const [first, , , last] = await db.repo.all(
      articles.orderBy('id').select(({ author }) => ({
        karma: expr.value(author.select('karma')),
        token: expr.value(author.select('apiToken')),
        loud: expr.value(author.select('apiToken')).upper(),
      })),
    )
    expect([{ ...first }, first.token, first.loud]).toEqual([{ karma: 2n ** 60n }, 'secret', 'SECRET'])
    expect(last.karma).toBeNull()
  })

  test('the outer row serves in each form of condition', async () => {
    const liked = (article) => expr.exists(from(Favourite).where({ articleId: article.id }))
    expect(await ids(articles.where(liked))).toEqual([1, 3])
    expect(await ids(articles.where((a) => or({ id: 4 }, and(not(liked(a)), ['viewCount', '>', 10]))))).toEqual([2, 4])
    expect(await ids(articles.where((a) => and(['id', '<', expr.count(a.remarks)])))).toEqual([1])
    const peak = (a) => articles.where({ authorId: a.authorId }).select((b) => ({ most: b.viewCount.max() }))
    expect(await ids(articles.where((a) => a.viewCount.is('=', peak(a))))).toEqual([2, 3])
    expect(await ids(articles.where((a) => a.authorId.is('in', a.favourites.select('userId'))))).toEqual([1, 3])
    expect(await ids(articles.where((a) => sql`${a.viewCount} > 10 * ${expr.count(a.labels)}`))).toEqual([2, 3, 4])
  })

  test('a subquery on the same table does not capture the outer row', async () => {
    expect(await each(remarks, (remark) => expr.count(remarks.where({ parentId: remark.id })))).toEqual([2, 1, 0, 0, 0])
    expect(await each(remarks, (remark) => expr.count(remark.replies))).toEqual([2, 1, 0, 0, 0])
    expect(await each(remarks, (remark) => expr.value(remark.parent.select('text')))).toEqual([
      null,
      'r1',
      'r1',
      'r2',
      null,
    ])
    expect(await ids(remarks.orderBy((remark) => expr.count(remark.replies)))).toEqual([3, 4, 5, 2, 1])
    const named = (remark) => remark.replies.where(sql`remarks.text = 'r3'`)
    expect(await ids(remarks.where((remark) => expr.exists(named(remark))))).toEqual([1])
  })

  test('nor does one at any depth, or inside from(), a join or a union', async () => {
    const below = (top) =>
      top.replies.where((middle) =>
        expr.exists(middle.replies.where((low) => low.id.is('=', top.id.plus(middle.id).plus(1)))),
      )
    expect(await each(remarks, (top) => expr.count(below(top)))).toEqual([1, 0, 0, 0, 0])
    const wrapped = from(remarks)
    expect(await each(wrapped, (row) => expr.count(wrapped.where({ parentId: row.id })))).toEqual([2, 1, 0, 0, 0])
    expect(await each(remarks, (row) => expr.count(from(row.replies)))).toEqual([2, 1, 0, 0, 0])
    expect(await each(remarks, (row) => expr.count(row.replies.union(row.parent)))).toEqual([2, 2, 1, 1, 0])
    const joining = (row) => articles.join('remarks').where({ 'remarks.parentId': row.id })
    expect(await each(remarks, (row) => expr.count(joining(row)))).toEqual([2, 1, 0, 0, 0])
  })

  test('nor does a table of the same name in another namespace, or named as an outer join', async () => {
    expect(await each(writers, (writer) => expr.count(writer.payers))).toEqual([1, 2, 0])
    const nameOf = (payer) => expr.value(writers.where({ id: payer.id }).select('name'))
    expect(await each(from(Payer), nameOf)).toEqual(['ada', 'bob', 'cy'])
    const joined = articles.join('remarks').where({ id: 1 }).orderBy('remarks.id')
    expect(await each(joined, (row) => expr.count(remarks.where({ parentId: row['remarks.id'] })))).toEqual([
      2, 1, 0, 0,
    ])
  })

  test('updateAll and deleteAll refer to their own row, with a limit too', async () => {
    const childless = remarks.where((remark) => not(expr.exists(remark.replies)))
    await db.repo.updateAll(Remark, {
      text: (remark) => remark.text.concat(':', expr.count(remark.replies).cast('text')),
    })
    expect(await column(remarks.orderBy('id'), 'text')).toEqual(['r1:2', 'r2:1', 'r3:0', 'r4:0', 'r5:0'])
    await db.repo.updateAll(Payer, { owedCents: (payer) => expr.count(writers.where('id', '>', payer.id)) })
    expect(await column(from(Payer).orderBy('id'), 'owedCents')).toEqual([2, 1, 0])
    expect(await db.repo.deleteAll(childless.orderBy('id', 'desc').limit(1))).toBe(1)
    expect([await db.repo.deleteAll(childless), await ids(remarks)]).toEqual([2, [1, 2]])
  })

  test('the same query is always the same text', () => {
    const text = () => remarks.selectAlso((remark) => ({ n: expr.count(remark.replies) })).toSql().text
    expect(text()).toBe(text())
  })

  test('a row that is kept past its callback is an error, and never another row', async () => {
    let kept
    remarks.where((remark) => {
      kept = remark
      return sql`true`
    })
    await expect(db.repo.all(remarks.where({ parentId: kept.id }))).rejects.toThrow('used outside its callback')
  })

  test.each([
    ['no field "titel"', () => articles.where((article) => article.titel)],
    ['exactly one field', () => expr.value(articles)],
    ['expr.value(query)', () => articles.select((article) => ({ n: article.remarks }))],
    ['lose the query', () => expr.value(articles.select('id').preload('remarks'))],
    ['must return', () => articles.where(() => {})],
    ['a promise', () => articles.select(async () => ({ id: 'id' }))],
    ['true or false', () => articles.where((article) => article.title)],
    ['Use having()', () => articles.where((article) => article.id.count().is('>', 1))],
    ['needs a name', () => articles.select((article) => article.id)],
    ['expression.sum()', () => articles.select((article) => ({ n: sum(article.id) }))],
    ['cannot compare', () => articles.where((article) => article.title.is('contains', article.bodyText))],
    ['already have', () => articles.selectAlso({ title: 'id' })],
    ['already have', () => articles.selectAlso((article) => ({ favourites: expr.count(article.favourites) }))],
    ['63 bytes', () => articles.selectAlso({ ['é'.repeat(32)]: 'id' })],
    ['no field "author"', () => articles.omit('author')],
    ['at least one', () => articles.select('id').omit('id')],
    ['no association "firm"', () => articles.join('author.firm')],
    ['already has a join', () => articles.join(Payer, { as: 'author', on: sql`true` }).join('author.company')],
  ])('refuses with "%s"', (message, misuse) => expect(misuse).toThrow(message))

  test('added and omitted columns go with preloads, pages and cursors', async () => {
    const query = favoured
      .omit('bodyText')
      .orderBy('fans', 'desc')
      .preload({ remarks: (own) => own.omit('articleId').selectAlso((it) => ({ n: expr.count(it.replies) })) })
    const { rows } = await db.repo.paginate(query)
    expect(rows.map(({ id }) => id)).toEqual([1, 3, 4, 2])
    expect(rows[0].remarks[0]).toEqual({ id: 1, text: 'r1', parentId: null, n: 2 })
    expect(rows[0]).not.toHaveProperty('bodyText')
    expect(await byCursor(query, 1)).toEqual(rows)
    const ordered = (name) => articles.orderBy((article) => expr.count(article[name]))
    expect((await byCursor(ordered('labels'), 1)).map(({ id }) => id)).toEqual([3, 4, 2, 1])
    const { next } = await db.repo.paginateByCursor(ordered('labels'), { size: 1 })
    await expect(db.repo.paginateByCursor(ordered('remarks'), { after: next })).rejects.toThrow('KN_BAD_REQUEST')
  })

  test('a row that was read so keeps its secrets, and can be saved, linked and deleted', async () => {
    const query = writers.omit('karma').selectAlso((writer) => ({ written: expr.count(writer.articles) }))
    const ada = await db.repo.get(query, 1)
    expect([JSON.stringify(ada).includes('secret'), ada.apiToken, ada.written]).toEqual([false, 'secret', 2])
    const saved = await db.repo.update(cast(Writer, ada, { name: 'Ada' }, ['name']))
    expect([saved.value.name, saved.value.karma, saved.value.apiToken]).toEqual(['Ada', 2n ** 60n, 'secret'])
    const article = await db.repo.get(favoured.omit('bodyText').preload('author'), 4)
    expect((await db.repo.update(change(Article, article).putAssoc('author', ada))).value.authorId).toBe(1)
    await expect(db.repo.delete(Remark, article)).rejects.toThrow('no row of')
    expect((await db.repo.delete(Article, article)).ok).toBe(true)
  })

  test('a join goes through several associations, and shares those on the way', async () => {
    const firms = { firm: 'author.company.name' }
    expect(await column(articles.join('author.company').select(firms), 'firm')).toEqual(['Acme', 'Acme'])
    const left = articles.leftJoin('author.company').leftJoin('author.mentor.company').orderBy('id')
    expect(await column(left.select(firms), 'firm')).toEqual(['Acme', 'Acme', null, null])
    expect(await ids(left.where({ 'author.mentor.company.name': 'Acme' }))).toEqual([3])
    expect(await ids(articles.join('author').leftJoin('author.company'))).toEqual([1, 2, 3])
    const labelled = writers.join('articles.labels')
    expect([
      await ids(labelled.where({ 'articles.labels.name': 'sql' })),
      (await byCursor(labelled, 1)).length,
    ]).toEqual([[1, 1], 3])
  })

  test("a selected name orders, groups and filters groups, unless it is a field's", async () => {
    const totals = articles.groupBy('authorId').select({ by: 'authorId', n: count() })
    expect(await column(totals.orderBy('n', 'desc').orderBy('by'), 'by')).toEqual([1, 2, null])
    expect(await column(totals.having('n', '>', 1), 'by')).toEqual([1])
    expect(await column(articles.select({ id: 'title' }).orderBy('id'), 'id')).toEqual(['one', 'two', 'three', 'four'])
  })

  test('a lateral join runs for each row, on the same table too', async () => {
    const best = (writer) => writer.articles.orderBy('viewCount', 'desc').limit(1)
    expect(await each(writers.join(best, { as: 'best' }), (row) => row['best.title'])).toEqual(['two', 'three'])
    const later = writers.leftJoin(best, { as: 'best', on: (row) => row['best.id'].is('>', 2) })
    expect(await each(later, (row) => row['best.title'])).toEqual([null, 'three', null])
    const answered = remarks.join((remark) => remark.replies.orderBy('id', 'desc').limit(1), { as: 'last' })
    expect(await each(answered, (row) => row['last.id'])).toEqual([3, 4])
    expect(await db.repo.updateAll(answered.where({ 'last.id': 4 }), { text: 'x' }, { returning: ['id'] })).toEqual([
      { id: 2 },
    ])
  })
}
