import fc from 'fast-check'
import { cast, change, from } from 'kilonova/data'
import { expect, test } from 'vitest'
import { createTables, emptyDatabase } from '../../support/database.ts'
import { boardSchemas, WHOLE_BOARD } from '../fixtures/board.ts'

// A wish is a tree of { kind, label, text, row, has: { association: { items, onReplace } } }. It is applied to a model
// made of Maps, and, spelt as a changeset in one of four styles, to the database.

const PARENT_KEY = { List: 'board_id', Card: 'list_id', Note: 'card_id', Cover: 'card_id' }
const KIND_OF = { lists: 'List', cards: 'Card', notes: 'Note', cover: 'Cover', sticker: 'Sticker', tags: 'Label' }
const isMany = (name) => name.endsWith('s')
const listOf = (value) => [value ?? []].flat()

function wishFor(board, labels, style, { pick, fresh }) {
  const chance = (one) => pick([...Array(one).keys()]) === 0
  // A plain row has no way to say onReplace, so below the top it only adds, edits and moves.
  const mayOmit = style === 'cast' || style === 'changesets'
  const wish = (kind, row) => ({
    kind,
    row,
    label: row?.label ?? fresh(),
    text: !row || chance(3) ? fresh() : row.text,
    has: {},
  })
  const some = (kind) => Array.from({ length: pick([0, 0, 1, 2]) }, () => wish(kind))

  const root = wish('Board', board)
  const lists = [...board.lists.filter(() => !chance(5)).map((row) => wish('List', row)), ...some('List')]
  root.has.lists = { items: lists, onReplace: pick(['delete', 'delete', 'nullify', 'keep']) }
  const open = lists.filter(() => !chance(6))
  for (const list of open) list.has.cards = { items: some('Card'), onReplace: pick(['delete', 'nullify', 'keep']) }

  /** Each of these rows stays, moves to one of `parents`, or is left out. */
  function deal(name, kind, pairs, parents, isFree) {
    for (const [owner, row] of pairs) {
      const home = parents.find((parent) => parent.row === owner)
      if (!home && !isFree(owner)) continue
      const to = parents.length > 0 && chance(3) ? pick(parents) : mayOmit && chance(5) ? undefined : home
      to?.has[name].items.push(wish(kind, row))
    }
  }
  const isDropped = (row) => root.has.lists.onReplace !== 'keep' && !lists.some((list) => list.row === row)
  deal(
    'cards',
    'Card',
    board.lists.flatMap((list) => list.cards.map((card) => [list, card])),
    open,
    isDropped,
  )

  const cards = open.flatMap((list) => list.has.cards.items)
  const noted = cards.filter(() => !chance(3))
  for (const card of noted) card.has.notes = { items: some('Note'), onReplace: pick(['delete', 'keep']) }
  const notes = noted.flatMap(({ row }) => listOf(row?.notes).map((note) => [row, note]))
  // A client names a note by its label alone, so it cannot move one.
  if (style !== 'cast') deal('notes', 'Note', notes, noted, () => false)
  else
    for (const [owner, row] of notes)
      if (!chance(4))
        deal(
          'notes',
          'Note',
          [[owner, row]],
          noted.filter((card) => card.row === owner),
        )

  for (const card of cards) {
    for (const [name, fates] of [
      ['cover', ['delete', 'nullify']],
      ['sticker', ['delete', 'keep', undefined]],
    ]) {
      const [kind, row] = [KIND_OF[name], card.row?.[name]]
      if (chance(2)) continue
      const canReplace = mayOmit || !row || name === 'sticker'
      const items = !canReplace || (row && chance(2)) ? [wish(kind, row)] : chance(3) ? [] : [wish(kind)]
      card.has[name] = { items, onReplace: mayOmit ? pick(fates) : undefined }
    }
    if (chance(2))
      card.has.tags = {
        items: labels.filter(() => chance(2)).map((row) => ({ ...wish('Label', row), text: row.text })),
        onReplace: mayOmit ? pick([undefined, 'keep']) : undefined,
      }
  }
  return root
}

function applyToModel(model, root) {
  const [placed, removals] = [new Set(), []]
  function visit({ kind, label, text, row, has }, parent) {
    const entry = Object.assign(model.get(label) ?? { kind, parent: null, sticker: null, tags: [] }, { text })
    model.set(label, entry)
    placed.add(label)
    if (PARENT_KEY[kind]) entry.parent = parent
    for (const [name, { items, onReplace }] of Object.entries(has)) {
      for (const item of items) visit(item, label)
      const labels = items.map((item) => item.label)
      if (name === 'tags') entry.tags = [...new Set([...labels, ...(onReplace === 'keep' ? entry.tags : [])])].sort()
      else for (const old of listOf(row?.[name])) removals.push([old.label, onReplace])
      if (name === 'sticker') entry.sticker = labels[0] ?? null
    }
  }
  function remove(label) {
    model.delete(label)
    for (const [other, { parent, sticker }] of model) if (parent === label || sticker === label) remove(other)
  }
  visit(root)
  const left = removals.filter(([label]) => !placed.has(label))
  for (const [label, onReplace] of left) if (onReplace === 'nullify') model.get(label).parent = null
  for (const [label, onReplace] of left) if (onReplace === 'delete') remove(label)
}

async function readModel(repo, schemas) {
  const { CardLabel, ...kinds } = schemas
  const tables = {}
  for (const [kind, schema] of Object.entries(kinds)) tables[kind] = await repo.all(schema)
  const links = await repo.all(CardLabel)
  const labelOf = (kind, id) => tables[kind].find((row) => row.id === id)?.label ?? null
  const parentKind = { List: 'Board', Card: 'List', Note: 'Card', Cover: 'Card' }
  const entries = Object.entries(tables).flatMap(([kind, rows]) =>
    rows.map((row) => [
      row.label,
      {
        kind,
        text: row.text,
        parent: PARENT_KEY[kind] ? labelOf(parentKind[kind], row[PARENT_KEY[kind]]) : null,
        sticker: labelOf('Sticker', row.sticker_id),
        tags: links
          .filter((link) => kind === 'Card' && link.card_id === row.id)
          .map((link) => labelOf('Label', link.label_id))
          .sort(),
      },
    ]),
  )
  return new Map(entries)
}

function styles(schemas) {
  const held = (name, items) => (isMany(name) ? items : (items[0] ?? null))
  const withHeld = (target, has, make) =>
    Object.assign(
      target,
      Object.fromEntries(Object.entries(has).map(([name, { items }]) => [name, held(name, items.map(make))])),
    )
  const put = (changeset, name, { items, onReplace }, make) =>
    changeset.putAssoc(name, held(name, items.map(make)), { onReplace })
  const atTop =
    (make) =>
    ({ row, text, has }) =>
      put(change(schemas.Board, row, { text }), 'lists', has.lists, make)

  const changesets = ({ kind, row, label, text, has }) =>
    Object.entries(has).reduce(
      (made, [name, given]) => put(made, name, given, changesets),
      change(schemas[kind], row ?? {}, { label, text }),
    )
  const copy = ({ row, label, text, has }) => withHeld({ ...row, label, text }, has, copy)
  const edited = ({ row, label, text, has }) => withHeld(Object.assign(row ?? {}, { label, text }), has, edited)
  const params = (wish) => withHeld({ id: wish.row?.id, label: wish.label, text: wish.text, wish }, wish.has, params)
  const casting = (data, given) =>
    Object.entries(given.wish.has).reduce(
      (made, [name, held]) => {
        // Sent without its id, a single row would be an edit of the one that is there.
        const isTrusted = name === 'tags' || (!isMany(name) && held.items.some(({ row }) => !row))
        return isTrusted
          ? put(made, name, held, changesets)
          : made.castAssoc(name, casting, { onReplace: held.onReplace })
      },
      cast(schemas[given.wish.kind], data, given, ['label', 'text']),
    )
  return {
    changesets,
    copies: atTop(copy),
    'edits in place': atTop(edited),
    cast: (wish) => casting(wish.row, params(wish)),
  }
}

export function nestedModel(db) {
  test.each(['id', 'uuid'])('after any nested save with %s keys, the database equals the model', async (keys) => {
    const schemas = boardSchemas(keys)
    const { Board, Label } = schemas
    const spell = styles(schemas)
    await emptyDatabase(db.repo)
    await createTables(db.repo, Object.values(schemas))
    await db.repo.insertAll(
      Label,
      ['red', 'green', 'blue'].map((label) => ({ label })),
    )
    const labels = await db.repo.all(Label)
    let count = 0
    const fresh = () => `n${count++}`
    const seen = new Set()

    await fc.assert(
      fc.asyncProperty(fc.gen(), async (generate) => {
        const pick = (choices) => choices[generate(fc.nat, choices.length - 1)]
        for (const schema of Object.values(schemas)) if (schema !== Label) await db.repo.deleteAll(schema)
        const { id } = (await db.repo.insert(change(Board, {}, { label: fresh() }))).value
        const read = () => db.repo.get(from(Board).preload(WHOLE_BOARD), id)
        const model = await readModel(db.repo, schemas)
        for (let round = 0; round < 8; round++) {
          const style = pick(Object.keys(spell))
          const wish = wishFor(await read(), labels, style, { pick, fresh })
          const before = structuredClone(model)
          applyToModel(model, wish)
          for (const [label, { kind, parent }] of before) {
            const now = model.get(label)?.parent
            if (now !== parent)
              seen.add(`${kind} ${now === undefined ? 'deleted' : now === null ? 'nullified' : 'moved'}`)
          }
          const saved = await db.repo.update(spell[style](wish))
          expect(saved.error?.errors, style).toBeUndefined()
          expect(await readModel(db.repo, schemas), style).toEqual(model)
          expect(saved.value, style).toEqual(await read())
        }
      }),
      { seed: 1, numRuns: 12, endOnFailure: true, unbiased: true },
    )
    const fates = ['Card moved', 'Note moved', 'List deleted', 'Card nullified', 'Cover deleted', 'Sticker deleted']
    expect([...seen]).toEqual(expect.arrayContaining(fates))
  })
}
