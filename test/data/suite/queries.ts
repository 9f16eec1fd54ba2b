import fc from 'fast-check'
import { and, avg, count, from, max, min, not, or, sql, sum } from 'kilonova/data'
import { beforeEach, expect, test } from 'vitest'
import { Comment, Post, PostTag, Tag } from '../fixtures/post.ts'
import { Sample } from '../fixtures/sample.ts'
import { User } from '../fixtures/user.ts'

export function queries(db) {
  const posts = from(Post)
  const ids = async (query) => (await db.repo.all(query.orderBy('id'))).map((row) => row.id)

  beforeEach(async () => {
    await db.repo.insertAll(User, [{ name: 'ada' }, { name: 'bob' }])
    await db.repo.insertAll(Post, [
      { title: '50% off', views: 10, user_id: 1, body: 'x', price: '1.10' },
      { title: '500 Miles', views: 20, user_id: 1, status: 'published', price: '2.20' },
      { title: 'a_b', views: 30, user_id: 2, body: 'y' },
      { title: 'aXb\\', views: 30 },
    ])
  })

  test.each([
    [
      ['views', '=', 30],
      [3, 4],
    ],
    [
      ['views', '!=', 30],
      [1, 2],
    ],
    [['views', '<', 20], [1]],
    [['views', '<', 10.5], [1]],
    [['views', 'between', [-3e9, '10.5']], [1]],
    [
      ['views', '<=', 20],
      [1, 2],
    ],
    [
      ['views', '>', 20],
      [3, 4],
    ],
    [
      ['views', '>=', 20],
      [2, 3, 4],
    ],
    [['views', 'between', [15, 25]], [2]],
    [['status', 'in', ['published']], [2]],
    [
      ['id', 'not in', [1, 2]],
      [3, 4],
    ],
    [['id', 'in', []], []],
    [
      ['body', 'not in', []],
      [1, 2, 3, 4],
    ],
    [
      ['body', 'in', ['x', null]],
      [1, 2, 4],
    ],
    [['body', 'not in', ['x', null]], [3]],
    [
      ['title', 'like', 'a_b%'],
      [3, 4],
    ],
    [['title', 'ilike', '%MILES'], [2]],
    [['title', 'contains', '50%'], [1]],
    [['title', 'contains', 'a_b'], [3]],
    [['title', 'contains', '\\'], [4]],
    [['title', 'icontains', 'miles'], [2]],
    [['title', 'contains', '\0'], []],
    [
      ['body', 'is null'],
      [2, 4],
    ],
    [
      ['body', 'is not null'],
      [1, 3],
    ],
    [
      ['body', '!=', null],
      [1, 3],
    ],
    [[{ body: null, views: 30 }], [4]],
    [[{ title: 'a'.repeat(300) }], []],
    [[or({ views: 10 }, and(['views', '>', 20], not({ body: null })))], [1, 3]],
    [[or()], []],
    [[sql`length(title)`, '=', 3], [3]],
    [
      ['views', '=', sql`posts.id * ${10}`],
      [1, 2, 3],
    ],
    [['user_id', 'in', from(User).select('id').where({ name: 'bob' })], [3]],
    [
      ['views', '>', posts.select({ mean: avg('views') })],
      [3, 4],
    ],
    [[sql`exists ${from(User).where('id', '=', sql`posts.user_id`)}`], [1, 2, 3]],
  ])('where: %#', async (condition, expected) => {
    expect(await ids(posts.where(...condition))).toEqual(expected)
  })

  test('contains finds items of a list and parts of JSON', async () => {
    await db.repo.insertAll(Sample, [
      { texts: ['a', 'b'], jsonb: { a: 1, b: 2 } },
      { texts: ['b'], jsonb: { b: 2 } },
    ])
    expect(await db.repo.count(from(Sample).where('texts', 'contains', ['a']))).toBe(1)
    expect(await db.repo.count(from(Sample).where('texts', 'contains', 'a'))).toBe(1)
    expect(await db.repo.count(from(Sample).where('jsonb', 'contains', sql`'{"b": 3}'`))).toBe(0)
    expect(await db.repo.count(from(Sample).where('jsonb', 'contains', { b: 2 }))).toBe(2)
  })

  test('repeated where is AND, also around a fragment with OR, and leaves the first query as it was', async () => {
    const either = posts.where(sql`views = 10 or views = 30`)
    expect([await ids(either.where({ user_id: 2 })), await ids(either)]).toEqual([[3], [1, 3, 4]])
  })

  test('undefined, objects and unknown names are errors, never operators or SQL', () => {
    for (const value of [undefined, { $gt: '' }, ['a'], () => {}])
      expect(() => posts.where({ title: value })).toThrow('KN_BAD_VALUE')
    expect(() => posts.where('id', 'in', [[1]])).toThrow('KN_BAD_VALUE')
    expect(() => posts.where('id', 'in', 1)).toThrow('KN_BAD_VALUE')
    for (const misuse of [
      () => posts.where({ 'id" = 1 --': 1 }),
      () => posts.where('id', '= 1 or', 1),
      () => posts.where(['id', '>', 0]),
      () => posts.where(undefined),
      () => posts.orderBy('random()'),
      () => posts.orderBy('id', 'desc; --'),
      () => posts.select('constructor'),
      () => posts.lock('update; --'),
    ])
      expect(misuse).toThrow('KN_BAD_QUERY')
    expect(() => posts.limit('1; --')).toThrow('whole number')
    expect(posts.limit(20).toSql().parameters).toContain('20')
  })

  test('get gives null for a key that no row could have', async () => {
    expect((await db.repo.get(Post, '2')).views).toBe(20)
    for (const key of [99, 'abc', '1e3', '1.0', '', 1.5, Number.NaN, '99999999999999999999', '1\0', null])
      expect(await db.repo.get(Post, key)).toBeNull()
    expect([await db.repo.get(Sample, 'abc'), await db.repo.get(posts.where({ user_id: 2 }), 1)]).toEqual([null, null])
    await expect(db.repo.get(Post, undefined)).rejects.toThrow('undefined')
    await db.repo.insertAll(Tag, [{ name: 't' }])
    await db.repo.insertAll(PostTag, [{ post_id: 2, tag_id: 1 }])
    expect(await db.repo.get(PostTag, { post_id: '2', tag_id: 1 })).toEqual({ post_id: 2, tag_id: 1 })
  })

  test('one, getBy, count and exists', async () => {
    expect([(await db.repo.getBy(Post, { views: 10 })).id, await db.repo.one(posts.where({ views: 0 }))]).toEqual([
      1,
      null,
    ])
    await expect(db.repo.one(Post)).rejects.toThrow('KN_MULTIPLE_ROWS')
    await expect(db.repo.getBy(Post, {})).rejects.toThrow('at least one field')
    expect([
      await db.repo.count(Post),
      await db.repo.count(posts.offset(3)),
      await db.repo.count(posts.select('views').distinct()),
    ]).toEqual([4, 1, 3])
    expect([await db.repo.exists(Post), await db.repo.exists(posts.where({ id: 9 }))]).toEqual([true, false])
  })

  test('select, order, limit, offset and distinct', async () => {
    expect(await db.repo.all(posts.select('id').orderBy('views', 'desc').orderBy('id').limit(2).offset(1))).toEqual([
      { id: 4 },
      { id: 2 },
    ])
    expect(await ids(posts.orderBy('body', 'desc', { nulls: 'last' }))).toEqual([3, 1, 2, 4])
    expect(await ids(posts.distinct('user_id').orderBy('user_id'))).toEqual([1, 3, 4])
  })

  test('joins by association, schema and subquery', async () => {
    const picks = { id: 'id', by: 'author.name' }
    expect(await db.repo.all(posts.join('author').where({ 'author.name': 'bob' }).select(picks))).toEqual([
      { id: 3, by: 'bob' },
    ])
    expect(
      await db.repo.all(
        posts
          .leftJoin(User, { as: 'author', on: { 'author.id': 'user_id' } })
          .where('author.id', 'is null')
          .select(picks),
      ),
    ).toEqual([{ id: 4, by: null }])
    const totals = posts.groupBy('user_id').select({ user_id: 'user_id', views: sum('views') })
    expect(
      await ids(from(User).join(totals, { as: 't', on: sql`t.user_id = users.id` }).where('t.views', '=', 30)),
    ).toEqual([1, 2])
    expect(await db.repo.all(from(totals).where({ user_id: null }))).toEqual([{ user_id: null, views: 30 }])
    await db.repo.insertAll(Tag, [{ name: 't' }])
    await db.repo.insertAll(PostTag, [{ post_id: 2, tag_id: 1 }])
    expect(await ids(posts.join('tags').where({ 'tags.name': 't' }))).toEqual([2])
  })

  test('group, having and aggregates', async () => {
    const picks = {
      user: 'user_id',
      n: count(),
      bodies: count('body'),
      total: sum('price'),
      mean: avg('views'),
      low: min('views'),
      last: max('title'),
    }
    expect(
      await db.repo.all(posts.groupBy('user_id').having(count(), '>', 1).select(picks).orderBy(count(), 'desc')),
    ).toEqual([{ user: 1, n: 2, bodies: 1, total: '3.30', mean: 15, low: 10, last: expect.stringMatching(/^50/) }])
    const band = sql`views / ${20}`
    expect(
      await db.repo.all(
        posts
          .groupBy(band)
          .select({ band, n: count('views', { distinct: true }) })
          .orderBy(band),
      ),
    ).toEqual([
      { band: 0, n: 1 },
      { band: 1, n: 2 },
    ])
  })

  test('a sum of what is not a number, and a pattern on what is not text, are refused', () => {
    expect(() => posts.select({ n: sum('title') })).toThrow('sum() needs numbers, and "title" is of type string')
    expect(() => from(from(Sample)).orderBy(avg('date'))).toThrow('avg() needs numbers')
    for (const name of ['date', 'id', 'decimal', 'integer']) {
      for (const operator of ['like', 'ilike', 'contains', 'icontains'])
        expect(() => from(Sample).where(name, operator, '1')).toThrow(`Only text can be matched, and "${name}"`)
    }
  })

  test('groups are ordered by the aggregate that was selected', async () => {
    const total = sum('views')
    const totals = posts.groupBy('status').select({ status: 'status', total })
    const [draft, published] = [
      { status: 'draft', total: 70 },
      { status: 'published', total: 20 },
    ]
    expect(await db.repo.all(totals.orderBy(total))).toEqual([published, draft])
    expect(await db.repo.all(totals.distinct().orderBy(total, 'desc'))).toEqual([draft, published])
    expect(await db.repo.all(from(totals).orderBy('total'))).toEqual([published, draft])
  })

  test('in takes 100,000 values', async () => {
    expect(
      await ids(
        posts.where(
          'id',
          'in',
          Array.from({ length: 100_000 }, (_, index) => index + 3),
        ),
      ),
    ).toEqual([3, 4])
  })

  test('offset pagination takes text from a query string, and refuses nonsense', async () => {
    expect(await db.repo.paginate(posts.select('id').orderBy('views', 'desc'), { page: '2', size: '3' })).toEqual({
      rows: [{ id: 1 }],
      page: 2,
      size: 3,
      total: 4,
      pages: 2,
    })
    expect((await db.repo.paginate(Post, { size: '5000' })).size).toBe(100)
    for (const page of ['0', 'abc', ['1'], '1e9'])
      await expect(db.repo.paginate(Post, { page })).rejects.toThrow('KN_BAD_REQUEST')
  })

  test('cursor pagination visits each row once, in any order, with ties and nulls', async () => {
    await db.repo.query(
      sql`insert into posts (title, body, big, inserted_at) select 't' || n % 2, nullif(n % 3, 0), n % 4, '2026-01-01'::timestamptz + n % 5 * interval '1 microsecond' from generate_series(1, 12) n`,
    )
    const ordering = fc.tuple(
      fc.constantFrom('title', 'body', 'big', 'inserted_at', 'price'),
      fc.constantFrom('asc', 'desc'),
      fc.constantFrom(undefined, { nulls: 'first' }, { nulls: 'last' }),
    )
    await fc.assert(
      fc.asyncProperty(
        fc.array(ordering, { maxLength: 3 }),
        fc.integer({ min: 2, max: 8 }),
        async (orderings, size) => {
          const query = orderings.reduce((ordered, by) => ordered.orderBy(...by), posts.select('id'))
          const seen = []
          for (let after; after !== null && seen.length <= 16; ) {
            const page = await db.repo.paginateByCursor(query, { after, size })
            seen.push(...page.rows)
            after = page.next
          }
          expect(seen).toEqual((await db.repo.paginate(query)).rows)
        },
      ),
      { seed: 1, numRuns: 40 },
    )
    for (const after of ['junk', btoa('[{}]'), btoa('["x"]'), btoa('[1,2]'), ['a']])
      await expect(db.repo.paginateByCursor(Post, { after })).rejects.toThrow('KN_BAD_REQUEST')
  })

  test('what cannot be paged or streamed safely is refused', async () => {
    for (const query of [from(posts), posts.distinct('views')])
      await expect(db.repo.paginateByCursor(query.orderBy('views'))).rejects.toThrow('A cursor needs')
    await expect(db.repo.stream(posts.lock()).next()).rejects.toThrow('inside transaction()')
    expect((await db.repo.paginate(posts.distinct('views'))).total).toBe(3)
  })

  test('a stream reads batch by batch, lets the loop use the repo, and can be left', async () => {
    await db.repo.insertAll(
      Comment,
      Array.from({ length: 250 }, (_, index) => ({ body: `c${index}`, post_id: 1 })),
    )
    const seen = []
    db.events.length = 0
    for await (const comment of db.repo.stream(from(Comment).orderBy('id').preload('post'), { batchSize: 100 }))
      seen.push(comment.post.id)
    expect([seen.length, new Set(seen)]).toEqual([250, new Set([1])])
    expect(Math.max(...db.events.map((event) => event.rowCount))).toBe(100)
    for (let round = 0; round < 12; round++) {
      for await (const comment of db.repo.stream(Comment, { batchSize: 1 })) {
        await db.repo.delete(Comment, comment)
        break
      }
    }
    const inside = await db.repo.transaction(async () => {
      await db.repo.deleteAll(from(Comment).where('id', '>', 20))
      const rows = []
      for await (const row of db.repo.stream(Comment)) rows.push(row)
      return rows.length
    })
    expect(inside).toEqual({ ok: true, value: 8 })
    expect(await db.repo.query(sql`select from pg_cursors where name <> ''`)).toEqual([])
  })
}
