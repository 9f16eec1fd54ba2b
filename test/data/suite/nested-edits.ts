import { belongsTo, cast, change, embedded, field, from, hasMany, manyToMany, schema, sql } from 'kilonova/data'
import { beforeEach, expect, test } from 'vitest'
import { createTables, emptyDatabase } from '../../support/database.ts'

const Line = embedded({ text: field.text() })
const Shelf = schema('shelves', {
  id: field.id(),
  lines: field.embedsMany(Line),
  extra: field.jsonb(),
  words: field.array(field.text()),
  owner_id: field.references(() => Topic).nullable(),
  owner: belongsTo(() => Topic, 'owner_id'),
  books: hasMany(() => Book, 'shelf_id'),
  links: hasMany(() => ShelfTopic, 'shelf_id'),
  topics: manyToMany(() => Topic, { through: () => ShelfTopic, from: 'shelf_id', to: 'topic_id' }),
})
const Book = schema(
  'books',
  { id: field.id(), name: field.text(), place: field.integer(), shelf_id: field.references(() => Shelf) },
  { indexes: [{ on: ['shelf_id', 'place'], unique: true }] },
)
const Topic = schema('topics', {
  id: field.id(),
  name: field.text(),
  shelves: manyToMany(() => Shelf, { through: () => ShelfTopic, from: 'topic_id', to: 'shelf_id' }),
})
const ShelfTopic = schema('shelf_topics', {
  id: field.id(),
  shelf_id: field.references(() => Shelf),
  topic_id: field.references(() => Topic),
})

export function nestedEdits(db) {
  const read = () =>
    db.repo.get(from(Shelf).preload({ books: true, links: true, owner: true, topics: { shelves: true } }), 1)
  const save = (changeset) => db.repo.update(changeset)
  const codes = ({ error }) => Object.entries(error?.details ?? {}).map(([path, [{ code }]]) => [path, code])
  let shelf

  test('a property of a plain row that is no field is refused', () => {
    const put = (name, rows) => () => change(Shelf, shelf).putAssoc(name, rows, { onReplace: 'keep' })
    expect(put('books', [{ name: 'a', place: 9, nmae: 'b' }])).toThrow('"nmae"')
    expect(put('books', [{ ...shelf.books[0], nmae: 'b' }])).toThrow('"nmae"')
    expect(put('topics', [{ name: 'a', shelfs: [] }])).toThrow('"shelfs"')
    // A row that is only linked may carry what its query added.
    expect(put('topics', [{ id: 1, name: 'a', uses: 3 }])).not.toThrow()
  })

  test('rows inside a new row are refused where they would not be saved', async () => {
    const row = { lines: [], extra: 1, words: [] }
    for (const inner of [
      { books: [{ name: 'a', place: 1 }] },
      { owner: { name: 'a' } },
      { topics: [await db.repo.get(Topic, 1)] },
    ]) {
      await expect(db.repo.insertAll(Shelf, [{ ...row, ...inner }])).rejects.toThrow('putAssoc')
      await expect(db.repo.insert(change(Shelf, { ...row, ...inner }))).rejects.toThrow('putAssoc')
    }
    expect(await db.repo.insertAll(Shelf, [{ ...shelf, id: undefined }])).toBe(1)
  })

  test.each([(row) => row.books.push({ name: 'n', place: 9 }), (row) => Object.assign(row.books[0], { name: 'n' })])(
    'an update with no changes refuses children that were edited in place: %s',
    async (edit) => {
      expect((await save(change(Shelf, shelf))).ok).toBe(true)
      edit(shelf)
      await expect(save(change(Shelf, shelf))).rejects.toThrow('putAssoc')
    },
  )

  test('a link that exists, and that the preload did not show, is not made again', async () => {
    const blind = await db.repo.get(from(Shelf).preload({ topics: (topics) => topics.where({ id: 0 }) }), 1)
    expect((await save(change(Shelf, blind).putAssoc('topics', [{ id: shelf.topics[0].id }]))).ok).toBe(true)
    expect((await read()).links).toEqual(shelf.links)
  })

  test('an upsert leaves no new parent behind that it did not link', async () => {
    const topics = await db.repo.count(Topic)
    const upsert = change(Shelf, { id: 1, lines: [], extra: 1, words: [] }).putAssoc('owner', { name: 'new' })
    const result = await db.repo.insert(upsert, { onConflict: { target: 'id', action: { replace: ['extra'] } } })
    expect([codes(result), await db.repo.count(Topic)]).toEqual([[['owner', 'contradiction']], topics])
  })

  test("a window function in a preload sees one parent's rows", async () => {
    await db.repo.insert(change(Shelf, { lines: [], extra: 1, words: [] }).putAssoc('books', [{ name: 'z', place: 1 }]))
    const counted = (books) => books.select({ n: sql`count(*) OVER ()` })
    const rows = await db.repo.all(from(Shelf).preload({ books: counted }))
    expect(rows.map(({ books }) => books[0].n)).toEqual(rows.map(({ books }) => books.length))
  })

  test('rows that were preloaded without their key cannot be changed, and are not copied', async () => {
    await save(change(Shelf, shelf).putAssoc('owner', { name: 'o' }))
    const names = (rows) => rows.select('name')
    const row = await db.repo.get(from(Shelf).preload({ books: names, owner: names, topics: names }), 1)
    for (const edit of [
      () => change(Shelf, row).putAssoc('books', row.books),
      () => change(Shelf, row).putAssoc('books', [], { onReplace: 'delete' }),
      () => change(Shelf, row).putAssoc('topics', []),
      () => change(Shelf, row).putAssoc('owner', row.owner),
      () =>
        cast(Shelf, row, { owner: { name: 'p' } }, []).castAssoc('owner', (data, sent) =>
          cast(Topic, data, sent, ['name']),
        ),
    ])
      expect(edit).toThrow('primary key')
    const count = await db.repo.count(Topic)
    const topic = await db.repo.get(from(Topic).preload({ shelves: { owner: names } }), shelf.topics[0].id)
    expect((await save(change(Topic, topic).putAssoc('shelves', topic.shelves))).ok).toBe(true)
    expect((await save(change(Shelf, row).putAssoc('owner', { id: topic.id }))).value.owner_id).toBe(topic.id)
    expect(await db.repo.count(Topic)).toBe(count)
  })

  test.each([
    [
      'to a new shelf, closing the gap',
      ({ id, books: [first, second] }, other) => [
        { id, books: [{ id: second.id, place: first.place }] },
        { id: other.id },
        { books: [{ id: first.id }] },
      ],
    ],
    [
      'from a deleted shelf, making room',
      ({ books: [first] }, { id, books: [there] }) => [
        {
          id,
          books: [
            { id: first.id, place: 1 },
            { id: there.id, place: 2 },
          ],
        },
      ],
    ],
  ])('a row moves %s', async (_, shelvesFor) => {
    const blank = { lines: [], extra: 1, words: [] }
    const books = (...places) => places.map((place) => ({ name: 'b', place }))
    const Owner = schema('topics', { id: field.id(), name: field.text(), shelves: hasMany(() => Shelf, 'owner_id') })
    await db.repo.query(
      sql`alter table books drop constraint books_shelf_id_fkey, add foreign key (shelf_id) references shelves on delete cascade`,
    )
    const made = change(Owner, { name: 'o' }).putAssoc('shelves', [
      { ...blank, books: books(1, 2) },
      { ...blank, books: books(1) },
    ])
    const owner = await db.repo.get(
      from(Owner).preload({ shelves: { books: true } }),
      (await db.repo.insert(made)).value.id,
    )
    const castShelf = (data, sent) =>
      cast(Shelf, data.id ? data : blank, sent, []).castAssoc(
        'books',
        (book, given) => cast(Book, book, given, ['place']),
        { onReplace: 'delete' },
      )
    const shelves = shelvesFor(...owner.shelves)
    expect(
      codes(await save(cast(Owner, owner, { shelves }, []).castAssoc('shelves', castShelf, { onReplace: 'delete' }))),
    ).toEqual([])
  })

  test('a row that is edited in place, saved and edited back is saved again', async () => {
    const [book, topic] = [shelf.books[0], await db.repo.get(Topic, 1)]
    for (const [name, own] of [
      ['new', 'new'],
      [book.name, topic.name],
    ]) {
      book.name = name
      topic.name = own
      expect((await save(change(Shelf, shelf).putAssoc('books', shelf.books))).value.books[0].name).toBe(name)
      await save(change(Topic, topic, { name: own }))
      expect((await db.repo.get(Topic, 1)).name).toBe(own)
    }
  })

  test('a list that is edited in place, put and edited back must be read again', async () => {
    shelf.topics.push({ name: 'new' })
    await save(change(Shelf, shelf).putAssoc('topics', shelf.topics))
    shelf.topics.pop()
    expect(() => change(Shelf, shelf).putAssoc('topics', shelf.topics)).toThrow('result')
  })

  beforeEach(async () => {
    await emptyDatabase(db.repo)
    await createTables(db.repo, [Shelf, Book, Topic, ShelfTopic])
    await db.repo.insertAll(Topic, [{ name: 'art' }, { name: 'law' }])
    await db.repo.insertAll(Shelf, [{ lines: [{ text: 'old' }], extra: { n: 1 }, words: ['a'], owner_id: 1 }])
    await db.repo.insertAll(
      Book,
      ['a', 'b', 'c'].map((name, place) => ({ name, place, shelf_id: 1 })),
    )
    await db.repo.insertAll(ShelfTopic, [{ shelf_id: 1, topic_id: 1 }])
    shelf = await read()
  })

  test('an embed, JSON or a list that was edited in place is saved, also from a copy', async () => {
    const copied = () =>
      change(Shelf, shelf, { extra: { ...shelf.extra }, words: [...shelf.words] }).putEmbed('lines', shelf.lines)
    expect(copied().changes).toEqual({})
    shelf.lines[0].text = 'new'
    shelf.extra.n = 2
    shelf.words.push('b')
    await save(copied())
    expect(await read()).toMatchObject({ lines: [{ text: 'new' }], extra: { n: 2 }, words: ['a', 'b'] })
  })

  test('a copy of the parent that already holds the new rows still has them linked', async () => {
    const law = await db.repo.get(Topic, 2)
    const copy = { ...shelf, topics: [...shelf.topics, law], books: [...shelf.books, { name: 'd', place: 3 }] }
    await save(change(Shelf, copy).putAssoc('topics', copy.topics).putAssoc('books', copy.books))
    const { topics, books } = await read()
    expect([topics.length, books.length]).toEqual([2, 4])
  })

  test('a copy of the parent cannot say what was edited or left out, so that is refused', async () => {
    const put = async (name, copy) =>
      codes(await save(change(Shelf, copy).putAssoc(name, copy[name], { onReplace: 'nullify' })))
    const renamed = (row) => ({ ...row, name: 'new' })
    expect(await put('books', { ...shelf, books: shelf.books.map(renamed) })).toEqual([
      ['books.0.name', 'contradiction'],
    ])
    expect(await put('owner', { ...shelf, owner: renamed(shelf.owner) })).toEqual([['owner.name', 'contradiction']])
    expect(await put('books', { ...shelf, books: shelf.books.slice(1) })).toEqual([['books', 'left_out']])
    const clone = structuredClone(shelf)
    expect(await put('books', clone)).toEqual([])
    clone.books[1].name = 'new'
    expect(codes(await save(change(Shelf, clone).putAssoc('books', [...clone.books])))).toEqual([
      ['books.1.name', 'contradiction'],
    ])
    expect(await read()).toEqual(shelf)
  })

  test('a link that is kept in one way and removed in another is refused', async () => {
    const [art] = shelf.topics
    for (const changeset of [
      change(Shelf, shelf).putAssoc('topics', shelf.topics).putAssoc('links', [], { onReplace: 'delete' }),
      change(Shelf, shelf).putAssoc('links', shelf.links).putAssoc('topics', []),
      change(Shelf, shelf).putAssoc('topics', [change(Topic, art).putAssoc('shelves', [])]),
    ])
      expect(codes(await save(changeset)).map(([, code]) => code)).toEqual(['contradiction'])
    expect(await read()).toEqual(shelf)
    await save(change(Shelf, shelf).putAssoc('links', [], { onReplace: 'delete' }).putAssoc('topics', []))
    expect((await read()).links).toEqual([])
  })

  test('rows shift along a unique column in either direction', async () => {
    const sent = (books) =>
      save(
        cast(Shelf, shelf, { books }, []).castAssoc('books', (book, item) => cast(Book, book, item, ['name', 'place'])),
      )
    const shifted = (by) => shelf.books.map(({ id, place }) => ({ id, place: place + by }))
    shelf = (await sent([{ name: 'first', place: 0 }, ...shifted(1)])).value
    expect(shelf?.books.map(({ place }) => place)).toEqual([1, 2, 3, 0])
    expect((await sent(shifted(-1))).value?.books.map(({ place }) => place)).toEqual([0, 1, 2, -1])
  })

  test('a blank id asks for a new owner, and leaves the old one as it is', async () => {
    const sent = (owner) =>
      save(cast(Shelf, shelf, { owner }, []).castAssoc('owner', (data, item) => cast(Topic, data, item, ['name'])))
    expect((await sent({ id: '', name: 'new' })).value.owner).toEqual({ id: 3, name: 'new' })
    expect((await db.repo.get(Topic, 1)).name).toBe('art')
  })

  test('a key that was edited in place is refused', () => {
    shelf.books[0].id = 2
    expect(() => change(Shelf, shelf).putAssoc('books', shelf.books)).toThrow('in place')
  })

  test('an embed keeps microseconds', async () => {
    const Log = schema('shelves', { id: field.id(), lines: field.embedsMany(embedded({ at: field.datetime() })) })
    await db.repo.query(sql`update shelves set lines = '[{"at": "2026-01-01T00:00:00.123456Z"}]'`)
    const log = await db.repo.get(Log, 1)
    await save(change(Log, log).putEmbed('lines', [...log.lines, { at: new Date(0) }]))
    expect(await db.repo.query(sql`select lines from shelves`)).toEqual([
      { lines: [{ at: '2026-01-01T00:00:00.123456Z' }, { at: '1970-01-01T00:00:00.000Z' }] },
    ])
  })

  test('a client cannot send two embedded items with one key', () => {
    const Item = embedded({ id: field.text().primaryKey() })
    const Box = schema('boxes', { id: field.id(), items: field.embedsMany(Item) })
    const sent = cast(Box, {}, { items: [{ id: 'a' }, { id: 'a' }] }, [])
    const error = sent.castEmbed('items', (data, item) => cast(Item, data, item, ['id']))
    expect(codes({ error })).toEqual([['items.1.id', 'unique']])
  })
}
