import { inspect } from 'node:util'
import fc from 'fast-check'
import { count, expr, field, from, schema, sql } from 'kilonova/data'
import { expect, test } from 'vitest'
import { Article, Writer } from '../fixtures/journal.ts'
import { useJournal } from './journal.ts'

export function searching(db) {
  const { column, ids, each, byCursor } = useJournal(db)
  const [articles, writers] = [from(Article), from(Writer)]
  const language = 'english'
  const matching = (text) => (article) => expr.search([article.title, article.bodyText], text, { language })

  async function withMeta(...values) {
    await db.repo.deleteAll(Article)
    await db.repo.insertAll(
      Article,
      values.map((meta, index) => ({ id: index + 1, title: 't', viewCount: 9, meta })),
    )
  }

  test('a path into JSON compares by type, and passes over rows of another', async () => {
    await withMeta({ n: 9 }, { n: 10.5 }, { n: '100' }, { n: true }, { n: null }, { n: ['10'] }, 7, null)
    const where = (...test) => ids(articles.where((article) => article.meta.at('n').is(...test)))
    expect([await where('>', 9), await where('<', 100), await where('between', [9, 10])]).toEqual([[2], [1, 2], [1]])
    expect([await where('=', 9), await where('=', '100'), await where('=', 100), await where('=', true)]).toEqual([
      [1],
      [3],
      [],
      [4],
    ])
    expect([await where('in', [9, '100']), await where('!=', 9)]).toEqual([
      [1, 3],
      [2, 3, 4, 6],
    ])
    expect([await where('like', '1%'), await where('contains', '10'), await where('contains', '\0')]).toEqual([
      [3],
      [3, 6],
      [],
    ])
    expect(await where('is null')).toEqual([5, 7, 8])
    expect(await ids(articles.where((a) => a.meta.at('n').is('>', a.viewCount)))).toEqual([2])
    expect(await ids(articles.where((a) => a.viewCount.is('=', a.meta.at('n'))))).toEqual([1])
    expect(await ids(articles.where((a) => a.meta.at('n')))).toEqual([4])
    expect(await ids(from(articles.selectAlso((a) => ({ n: a.meta.at('n') }))).where('n', '>', 9))).toEqual([2])
    expect(await each(articles, (a) => a.meta.at('n'))).toEqual([9, 10.5, '100', true, null, ['10'], null, null])
    expect(await db.repo.one(articles.select((a) => ({ sum: a.meta.at('n').sum() })))).toEqual({ sum: 19.5 })
    const numbers = articles.orderBy((a) => a.meta.at('n').cast('float'), 'desc', { nulls: 'last' })
    expect(await ids(numbers.limit(3))).toEqual([3, 2, 1])
    expect(
      await byCursor(
        articles.orderBy((a) => a.meta.at('n')),
        1,
      ),
    ).toHaveLength(8)
  })

  test('keys are data, and positions count from either end', async () => {
    const keys = ["it's", 'a"b', 'a,b}', '\\', '', 'NULL', '$1', "'); drop table articles; --"]
    await withMeta({ ...Object.fromEntries(keys.map((key) => [key, key])), list: [{ a: 1 }, { a: 2 }] })
    for (const key of keys) expect(await each(articles, (a) => a.meta.at(key))).toEqual([key])
    for (const path of [['\0'], ['\ud800'], ['list', 2 ** 40], ['list', 'a'], ['list', 0, 'a', 0]])
      expect(await each(articles, (a) => a.meta.at(...path))).toEqual([null])
    expect(await each(articles, (a) => a.meta.at('list', -1).at('a'))).toEqual([2])
  })

  test('no JSON makes a conversion throw', async () => {
    await withMeta(
      '2026-02-30',
      '2024-02-29',
      '0000-01-01',
      '2026-01-01T25:00',
      '١',
      '9'.repeat(300),
      1e308,
      {},
      [],
      1.5,
      'x',
    )
    for (const type of ['text', 'integer', 'bigint', 'float', 'decimal', 'boolean', 'date', 'datetime'])
      expect(await each(articles, (a) => a.meta.cast(type))).toHaveLength(11)
    expect((await each(articles, (a) => a.meta.cast('date'))).filter(Boolean)).toEqual(['2024-02-29'])
  })

  test('a path that is built twice is one expression to GROUP BY and DISTINCT', async () => {
    await withMeta({ k: 'a' }, { k: 'a' }, { k: 'b' })
    const key = (a) => a.meta.at('k')
    const picked = articles.select((a) => ({ k: key(a), n: count() }))
    expect(await column(picked.groupBy(key).orderBy(key), 'n')).toEqual([2, 1])
    expect((await db.repo.paginate(picked.groupBy('k').orderBy(key, 'desc'))).rows).toEqual([
      { k: 'b', n: 1 },
      { k: 'a', n: 2 },
    ])
    expect(await column(picked.omit('n').distinct().orderBy(key), 'k')).toEqual(['a', 'b'])
    expect(await ids(articles.distinct(key).orderBy(key))).toEqual([1, 3])
  })

  test("a path into an embed has its field's type, default and redaction", async () => {
    const since = new Date('2026-01-01T00:00:00Z')
    const home = { city: 'Oslo', floor: 10, since, rent: '100.50', keys: [2n ** 60n], doorCode: '42' }
    await db.repo.updateAll(writers.where({ id: 1 }), { home, offices: [home] })
    await db.repo.updateAll(writers.where({ id: 2 }), { home: sql`'{"city": 5, "rent": "99", "since": "soon"}'` })
    const values = (...path) => each(writers, (writer) => writer.home.at(...path))
    expect([await values('floor'), await values('since')]).toEqual([
      [10, 1, null],
      [since, null, null],
    ])
    expect([(await values('keys'))[0], (await values('keys', 0))[0]]).toEqual([[2n ** 60n], 2n ** 60n])
    expect(await ids(writers.orderBy((writer) => writer.home.at('rent')))).toEqual([2, 1, 3])
    expect(await ids(writers.where((writer) => writer.home.at('since').is('<=', since)))).toEqual([1])
    expect(await ids(writers.where((writer) => writer.offices.at(0, 'city').is('=', 'Oslo')))).toEqual([1])
    const coded = writers.where((writer) => writer.home.at('doorCode').is('=', '42'))
    const row = await db.repo.one(
      coded.select((w) => ({ city: w.home.at('city'), code: w.home.at('doorCode'), office: w.offices.at(0) })),
    )
    expect([row.city, row.code, row.office.since, Object.keys(row)]).toEqual(['Oslo', '42', since, ['city', 'office']])
    expect(inspect([row, coded], { depth: 9 })).not.toContain("'42'")
  })

  test.each([
    ['no field "town"', (writer) => writer.home.at('town')],
    ['takes a number', (writer) => writer.offices.at('city')],
    ['has no parts', (writer) => writer.home.at('city', 0)],
    ['jsonb or an embed', (writer) => writer.name.at('a')],
    ['whole number', (writer) => writer.offices.at(0.5)],
    ['needs text', (writer) => expr.search(writer.id, 'a', { language })],
    ['needs a language', (writer) => expr.search(writer.name, 'a', { language: "english'--" })],
    ['needs a language', (writer) => expr.search(writer.name, 'a')],
    ['looks for a string', (writer) => expr.search(writer.name, ['a'], { language })],
  ])('refuses with "%s"', (message, build) => expect(() => writers.orderBy(build)).toThrow(message))

  test('a search knows stems, phrases, "or" and "-", and ranks', async () => {
    await db.repo.insertAll(Article, [
      { title: 'Running cats', bodyText: 'A cat runs after cats' },
      { title: 'The black cat' },
      { title: 'Dogs', bodyText: 'They run' },
    ])
    const found = (text) => ids(articles.where(matching(text)))
    expect([await found('cat'), await found('dog running'), await found('"black cats"')]).toEqual([[5, 6], [7], [6]])
    expect([await found('black or dog'), await found('cat -black'), await found('black\0cat')]).toEqual([
      [6, 7],
      [5],
      [6],
    ])
    for (const text of ['', '  ', 'the of', '"', '&|!']) expect(await found(text)).toEqual([])
    const best = articles.where(matching('cat')).orderBy((article) => matching('cat')(article).rank())
    expect((await byCursor(best, 1)).map(({ id }) => id)).toEqual([6, 5])
    expect(await ids(articles.where((a) => expr.search(a.title, 'cat', { language: 'simple' })))).toEqual([6])
  })

  test('nothing that a user types makes a search fail', async () => {
    const run = (text) =>
      db.repo.all(articles.selectAlso((a) => ({ rank: matching(text)(a).rank() })).where(matching(text)))
    const pieces = [
      '-',
      '- ',
      '-(',
      '-!',
      '-"',
      '"',
      ' or ',
      '-or ',
      '-the ',
      '<->',
      ':*',
      '\\',
      "'",
      '\0',
      '\ud800',
      'a',
      'é',
      '_',
      '-_',
      '-²',
      '😀',
      'a-',
    ]
    for (const piece of pieces) for (const times of [33, 100_000]) await run(`${piece.repeat(times)}x`)
    const repeated = fc
      .tuple(fc.array(fc.constantFrom(...pieces), { maxLength: 4 }), fc.nat(80))
      .map(([some, times]) => some.join('').repeat(times))
    await fc.assert(
      fc.asyncProperty(fc.array(repeated, { maxLength: 3 }), async (parts) => {
        expect(await run(parts.join(''))).toBeInstanceOf(Array)
      }),
      { seed: 1, numRuns: 300 },
    )
  })

  test('a search uses the GIN index that the docs give, and that of a tsvector', async () => {
    const Page = schema(
      'billing.pages',
      { id: field.id(), title: field.string(), bodyText: field.text().nullable(), words: field.tsvector() },
      { naming: 'snake_case' },
    )
    for (const statement of [
      "create table billing.pages (id serial primary key, title varchar(255), body_text text, words tsvector generated always as (to_tsvector('french', title)) stored)",
      "insert into billing.pages (title) select 'page ' || n from generate_series(1, 5000) n union all select 'chevaux'",
      "create index by_both on billing.pages using gin (to_tsvector('english', coalesce(title, '') || ' ' || coalesce(body_text, '')))",
      "create index by_title on billing.pages using gin (to_tsvector('english', title))",
      'create index by_words on billing.pages using gin (words)',
      'analyze billing.pages',
    ])
      await db.repo.query(sql.unsafe(statement))
    for (const [index, search] of [
      ['by_both', matching('chevaux')],
      ['by_title', (page) => expr.search(page.title, 'chevaux', { language })],
      ['by_words', (page) => expr.search(page.words, 'cheval', { language: 'french' })],
    ]) {
      const query = from(Page)
        .where(search)
        .orderBy((page) => search(page).rank(), 'desc')
      expect(JSON.stringify(await db.repo.query(sql`explain ${query}`))).toContain(`Index Scan on ${index}`)
      expect(await column(query, 'title')).toEqual(['chevaux'])
    }
  })
}
