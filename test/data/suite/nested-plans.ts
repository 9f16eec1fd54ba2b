import { belongsTo, cast, change, field, from, hasMany, schema, sql } from 'kilonova/data'
import { beforeEach, expect, test } from 'vitest'
import { createTables, emptyDatabase } from '../../support/database.ts'
import { boardSchemas, WHOLE_BOARD } from '../fixtures/board.ts'

const schemas = boardSchemas('id')
const { Board, List, Card, Note, Cover, Sticker, Label } = schemas

export function nestedPlans(db) {
  const read = (spec = WHOLE_BOARD) => db.repo.get(from(Board).preload(spec), 1)
  const put = (board, lists, options) => db.repo.update(change(Board, board).putAssoc('lists', lists, options))
  const layout = async () => (await read()).lists.map(({ cards }) => cards.map(({ label }) => label))
  const writes = () =>
    db.events.map(({ sql }) => /^(insert into|update|delete from) "(\w+)"/.exec(sql)?.[0]).filter(Boolean)
  const run = async (...statements) => {
    for (const statement of statements) await db.repo.query(sql.unsafe(statement))
  }
  let board

  beforeEach(async () => {
    await emptyDatabase(db.repo)
    await createTables(db.repo, Object.values(schemas))
    await db.repo.insertAll(Board, [{ label: 'ours' }, { label: 'theirs' }])
    await db.repo.insertAll(List, [
      { label: 'todo', board_id: 1 },
      { label: 'done', board_id: 1 },
      { label: 'secret', board_id: 2 },
    ])
    await db.repo.insertAll(Card, [
      { label: 'a', list_id: 1 },
      { label: 'b', list_id: 1 },
      { label: 'x', list_id: 3 },
    ])
    await db.repo.insertAll(Note, [{ label: 'note', card_id: 1 }])
    board = await read()
    db.events.length = 0
  })

  test('new siblings, links, moves and deletes each take one statement for a table', async () => {
    await db.repo.insertAll(Label, [{ label: 'red' }, { label: 'blue' }])
    const tags = await db.repo.all(Label)
    const cards = (list) =>
      Array.from({ length: 20 }, (_, n) => ({ label: `${list}${n}`, tags, notes: [{ label: 'n' }] }))
    db.events.length = 0
    await put(board, [...board.lists, { label: 'p', cards: cards('p') }, { label: 'q', cards: cards('q') }])
    expect(writes().sort()).toEqual(['card_labels', 'cards', 'lists', 'notes'].map((table) => `insert into "${table}"`))

    board = await read()
    const [todo, done, p, q] = board.lists
    db.events.length = 0
    await put(
      board,
      [
        { ...todo, cards: [...todo.cards, ...p.cards] },
        { ...done, cards: q.cards },
      ],
      { onReplace: 'delete' },
    )
    expect([writes(), await db.repo.count(Note)]).toEqual([['update "cards"', 'delete from "lists"'], 41])
  })

  test('a client moves only a card that its own save lets go', async () => {
    const card = (data, params) => cast(Card, data, params, ['text'])
    const list = (data, params) => cast(List, data, params, []).castAssoc('cards', card)
    const send = (lists) => db.repo.update(cast(Board, board, { lists }, []).castAssoc('lists', list))
    for (const id of [1, 3]) {
      const { error } = await send([{ id: 1 }, { id: 2, cards: [{ id, text: 'mine' }] }])
      expect(error.errors).toEqual({ 'lists.1.cards.0.id': ['does not exist'] })
    }
    expect(
      (
        await send([
          { id: 1, cards: [{ id: 2 }] },
          { id: 2, cards: [{ id: 1 }] },
        ])
      ).ok,
    ).toBe(true)
    expect([await layout(), await db.repo.count(Note)]).toEqual([[['b'], ['a']], 1])
  })

  test('a card that someone else has moved meanwhile is not taken from there', async () => {
    const [todo, done] = board.lists
    await db.repo.updateAll(from(Card).where({ id: 1 }), { list_id: 3 })
    const { error } = await put(board, [
      { ...todo, cards: [] },
      { ...done, cards: todo.cards },
    ])
    expect([error.stale, Object.keys(error.errors), await layout()]).toEqual([true, ['lists.1.cards.0'], [['b'], []]])
  })

  test("an edit in place is saved, and someone else's edit is not undone", async () => {
    await db.repo.updateAll(List, { text: 'newer' })
    board.lists[0].label = 'renamed'
    board.lists[1].cards.push(board.lists[0].cards.shift())
    const { value } = await put(board, board.lists)
    expect(value.lists).toMatchObject([
      { label: 'renamed', text: 'newer' },
      { text: 'newer', cards: [{ label: 'a' }] },
    ])
    value.lists.pop()
    await put(value, [...value.lists], { onReplace: 'delete' })
    expect(await layout()).toEqual([['b']])
  })

  test('what contradicts itself is refused, and nothing is written', async () => {
    const [todo, done] = board.lists
    const [a] = todo.cards
    const errorsOf = async (saving) =>
      Object.entries((await saving).error.details).map(([path, [{ code }]]) => `${path} ${code}`)
    const holding = (list, cards) => change(List, list).putAssoc('cards', cards, { onReplace: 'keep' })
    expect(await errorsOf(put(board, [holding(todo, [a]), holding(done, [a])]))).toEqual([
      'lists.1.cards.0.list_id contradiction',
    ])
    expect(await errorsOf(put(board, [todo, { ...todo, text: 'x' }, { ...todo, text: 'y' }, done]))).toEqual([
      'lists.2.text contradiction',
    ])
    expect(await errorsOf(put(board, [{ ...todo, board_id: 2 }, done]))).toEqual(['lists.0.board_id contradiction'])
    expect(await errorsOf(put(board, [todo, done, { label: 'copy', cards: todo.cards }]))).toEqual([
      'lists.2.cards.0 contradiction',
    ])
    expect(await errorsOf(put(board, [{ ...todo, cards: [a] }, done]))).toEqual(['lists.0.cards left_out'])
    expect(await errorsOf(put(board, [todo, done, { id: 3, cards: [] }]))).toEqual(['lists.2.cards left_out'])
    const params = { label: 'new', board_id: 2, board: { label: 'another' } }
    const both = cast(List, {}, params, ['label', 'board_id']).castAssoc('board', (data, given) =>
      cast(Board, data, given, ['label']),
    )
    expect(await errorsOf(db.repo.insert(both))).toEqual(['board_id contradiction'])
    expect(writes()).toEqual([])
    expect(() => change(Card, a).putAssoc('cover', [{ label: '1' }, { label: '2' }])).toThrow('holds one row')
    expect(() => change(Board, board).putAssoc('lists', [], { onReplace: 'destroy' })).toThrow('onReplace must be')
  })

  test('a has-one moves into the place of one that is deleted, or that moves on', async () => {
    await db.repo.insertAll(Cover, [
      { label: 'first', card_id: 1 },
      { label: 'second', card_id: 2 },
      { label: 'spare' },
    ])
    const list = (await read()).lists[0]
    const [[a, b], spare] = [list.cards, await db.repo.get(Cover, 3)]
    const covered = (card, cover) => change(Card, card).putAssoc('cover', cover, { onReplace: 'delete' })
    const { value } = await db.repo.update(
      change(List, list).putAssoc('cards', [covered(a, spare), covered(b, a.cover)]),
    )
    expect([value.cards.map(({ cover }) => cover.label), await db.repo.count(Cover)]).toEqual([['spare', 'first'], 2])
  })

  test('a delete that would cascade to a row that is kept is refused', async () => {
    await db.repo.insertAll(Sticker, [{ label: 'shared' }])
    await db.repo.updateAll(Card, { sticker_id: 1 })
    const list = (await read()).lists[0]
    const [a, b] = list.cards
    const { error } = await db.repo.update(
      change(List, list).putAssoc('cards', [change(Card, a).putAssoc('sticker', null, { onReplace: 'delete' }), b]),
    )
    expect([Object.keys(error.errors), await db.repo.count(Card)]).toEqual([['cards.1'], 3])
  })

  test('the row at fault is named, also among many, and also at commit', async () => {
    const adding = (...labels) => put(board, [...board.lists, ...labels.map((label) => ({ label }))])
    expect((await adding('p', 'todo', 'q')).error.errors).toEqual({ 'lists.3.label': ['has already been taken'] })
    await run('alter table lists drop constraint lists_label_key, add unique (label) deferrable initially deferred')
    expect((await adding('p', 'todo', 'q')).error.errors).toEqual({ 'lists.3.label': ['has already been taken'] })
    const [todo, done] = board.lists
    expect(
      (
        await put(board, [
          { ...todo, label: 'done' },
          { ...done, label: 'todo' },
        ])
      ).ok,
    ).toBe(true)
  })

  test('the result shows what triggers did, and a row that one skipped is an error', async () => {
    await run(
      `create function tally() returns trigger language plpgsql as $$ begin
        if new.label = 'skip' then return null; end if;
        update boards set text = text || '+' where id = new.board_id; return new; end $$`,
      'create trigger tally before insert on lists for each row execute function tally()',
    )
    const { error } = await put(board, [...board.lists, { label: 'p' }, { label: 'skip' }])
    expect(error.details).toMatchObject({ 'lists.3': [{ code: 'not_saved' }] })
    expect((await db.repo.insert(change(List, {}, { label: 'skip' }))).error.details.base[0].code).toBe('not_saved')
    expect((await put(board, [...board.lists, { label: 'p' }, { label: 'q' }])).value.text).toBe('-++')
  })

  test('the result has the order of the preload, and none of the rows that it left out', async () => {
    const loaded = await read({ lists: (query) => query.where('label', '!=', 'done').orderBy('label') })
    const { value } = await put(loaded, [...loaded.lists, { label: 'first' }], { onReplace: 'delete' })
    expect([value.lists.map(({ label }) => label), await db.repo.count(List)]).toEqual([['first', 'todo'], 4])
  })

  test('new rows may refer to each other in a circle', async () => {
    const Team = schema('teams', {
      id: field.text().primaryKey(),
      captain_id: field.text().references(() => Player),
      captain: belongsTo(() => Player, 'captain_id'),
      players: hasMany(() => Player, 'team_id'),
    })
    const Player = schema('players', {
      id: field.text().primaryKey(),
      team_id: field
        .text()
        .references(() => Team)
        .nullable(),
    })
    await createTables(db.repo, [Team, Player])
    const ada = { id: 'ada' }
    const { value } = await db.repo.insert(
      change(Team, { id: 't' })
        .putAssoc('captain', ada)
        .putAssoc('players', [ada, { id: 'bob' }]),
    )
    expect(value).toMatchObject({ captain: { id: 'ada', team_id: 't' }, players: [{ id: 'ada' }, { id: 'bob' }] })
  })

  test("a client moves a row whose key holds its parent's by sending that key", async () => {
    await run("update notes set text = 'kept'")
    const list = await db.repo.get(from(List).preload({ cards: { notes: true } }), 1)
    const cards = [
      { id: 1, notes: [] },
      { id: 2, notes: [{ card_id: 1, label: 'note' }] },
    ]
    const note = (data, sent) => cast(Note, data, sent, ['label'])
    const card = (data, sent) => cast(Card, data, sent, []).castAssoc('notes', note, { onReplace: 'delete' })
    await db.repo.update(cast(List, list, { cards }, []).castAssoc('cards', card))
    expect(await db.repo.all(Note)).toEqual([{ card_id: 2, label: 'note', text: 'kept' }])
  })

  test('nothing is written under a child that has moved to another parent since the preload', async () => {
    await run('update lists set board_id = 2 where id = 1')
    const [todo, done] = board.lists
    const emptied = change(List, todo).putAssoc('cards', [], { onReplace: 'delete' })
    const deeper = { ...todo, cards: todo.cards.map((card) => ({ ...card, notes: [...card.notes, { label: 'new' }] })) }
    for (const list of [emptied, deeper]) expect((await put(board, [list, done])).error?.stale).toBe(true)
    expect([await db.repo.count(Card), await db.repo.count(Note)]).toEqual([3, 1])
  })
}
