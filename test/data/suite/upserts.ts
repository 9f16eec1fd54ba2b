import { cast, change, expr, from, sql } from 'kilonova/data'
import { expect, test } from 'vitest'
import { Article, Company, Label, Writer } from '../fixtures/journal.ts'
import { useJournal } from './journal.ts'

export function upserts(db) {
  const { column } = useJournal(db)
  const label = (name, more) =>
    cast(Label, more ?? {}, { name }, ['name'])
      .required(['name'])
      .length('name', { min: 2 })
  const by = 'name'
  const names = () => column(from(Label).orderBy('name'), 'name')
  const adding = { set: { useCount: (stored, proposed) => stored.useCount.plus(proposed.useCount) } }

  test('insertAll, updateAll and deleteAll return rows as a read would', async () => {
    const made = await db.repo.insertAll(Writer, [{ name: 'di', apiToken: 't' }, { name: 'ed' }], { returning: true })
    expect(made).toEqual(await db.repo.all(from(Writer).where('id', '>', 3).orderBy('id')))
    expect([made[0].apiToken, Object.keys(made[0]).includes('apiToken')]).toEqual(['t', false])
    const di = from(Writer).where({ name: 'di' })
    const more = { karma: (writer) => writer.karma.plus(2n ** 60n) }
    expect(await db.repo.updateAll(di, more, { returning: ['name', 'karma'] })).toEqual([
      { name: 'di', karma: 2n ** 60n },
    ])
    expect(await db.repo.deleteAll(di.limit(1), { returning: ['id'] })).toEqual([{ id: 4 }])
    expect([
      await db.repo.deleteAll(di, { returning: true }),
      await db.repo.insertAll(Writer, [], { returning: true }),
    ]).toEqual([[], []])
    const skipping = { onConflict: { action: 'nothing' }, returning: ['name'] }
    expect(await db.repo.insertAll(Label, [{ name: 'js' }, { name: 'go' }], skipping)).toEqual([{ name: 'go' }])
  })

  test('rows come back in order from an insertAll of several statements', async () => {
    const rows = Array.from({ length: 9000 }, (_, index) => ({
      name: `n${index}`,
      urlSlug: String(index).padEnd(250, 'x'),
    }))
    const options = { onConflict: { target: 'name', action: adding }, returning: ['name'] }
    db.events.length = 0
    expect(await db.repo.insertAll(Label, rows, options)).toEqual(rows.map(({ name }) => ({ name })))
    expect(db.events.filter((event) => event.sql.startsWith('insert')).length).toBeGreaterThan(1)
    await expect(db.repo.insertAll(Label, [...rows, rows[0]], options)).rejects.toThrow('same onConflict target')
  })

  test('an upsert increments, however many race', async () => {
    const bump = () => db.repo.insert(label('new', { useCount: 2 }), { onConflict: { target: by, action: adding } })
    const results = await Promise.all(Array.from({ length: 10 }, bump))
    expect(results.map(({ value }) => value.useCount).sort((a, b) => a - b)).toEqual([
      2, 4, 6, 8, 10, 12, 14, 16, 18, 20,
    ])
  })

  test('an upsert sets values and subqueries, replaces beside them, and moves updated_at', async () => {
    await db.repo.updateAll(Label, { updated_at: new Date(0) })
    const set = { useCount: (stored) => expr.count(from(Label).where('id', '>=', stored.id)), name: 'ts' }
    const { value } = await db.repo.insert(label('js', { urlSlug: 's' }), {
      onConflict: { target: by, action: { replace: ['urlSlug'], set } },
    })
    expect([value.id, value.name, value.urlSlug, value.useCount, value.updated_at > new Date(0)]).toEqual([
      1,
      'ts',
      's',
      2,
      true,
    ])
  })

  test('a condition skips the row, which is no failure', async () => {
    const onConflict = {
      target: by,
      action: 'replaceAll',
      where: (stored, proposed) => proposed.useCount.is('>', stored.useCount),
    }
    const put = (useCount) => db.repo.insert(label('js', { useCount }), { onConflict })
    expect(await put(5)).toMatchObject({ ok: true, skipped: false, value: { id: 1, useCount: 5 } })
    expect(await put(3)).toEqual({ ok: true, skipped: true, value: null })
    expect(await db.repo.transaction(async () => (await put(3)).skipped)).toEqual({ ok: true, value: true })
    const rows = ['js', 'sql', 'go'].map((name) => ({ name, useCount: 4 }))
    expect(await db.repo.insertAll(Label, rows, { onConflict })).toBe(2)
    const nested = change(Writer, {}, { name: 'ada' }).putAssoc('company', { name: 'New' })
    const never = { target: by, action: 'replaceAll', where: sql`false` }
    expect([(await db.repo.insert(nested, { onConflict: never })).skipped, await db.repo.count(Company)]).toEqual([
      true,
      1,
    ])
  })

  const upsert = (more) => db.repo.insert(label('js'), { onConflict: { target: by, ...more } })
  test.each([
    ['takes no where', () => upsert({ action: 'nothing', where: sql`true` })],
    ['both replace and set', () => upsert({ action: { replace: ['useCount'], ...adding } })],
    ['no option "increment"', () => upsert({ action: { replace: ['name'], increment: ['useCount'] } })],
    ['no stored field "uses"', () => upsert({ action: { set: { uses: 1 } } })],
    ['must give an expression', () => upsert({ action: adding, where: { useCount: 1 } })],
    ['may have a fraction', () => db.repo.updateAll(Label, { useCount: (it) => it.useCount.dividedBy(2) })],
    ['mixes the types', () => db.repo.updateAll(Label, { name: (it) => it.id })],
    ['an aggregate', () => db.repo.updateAll(Label, { useCount: (it) => it.id.max() })],
    ['returning is true', () => db.repo.deleteAll(Article, { returning: [] })],
    ['no field "titel"', () => db.repo.deleteAll(Article, { returning: ['titel'] })],
    ['select or preload', () => db.repo.deleteAll(from(Article).preload('author'), { returning: true })],
    ['unique key', () => db.repo.findOrCreate(label('js'), { by: 'useCount' })],
    ['unique key', () => db.repo.findOrCreate(label('js'))],
    ['one schema', () => db.repo.findOrCreateAll([label('js'), change(Writer, {}, { name: 'x' })], { by })],
    [
      'its associations',
      () => db.repo.findOrCreate(change(Writer, { name: 'x' }).putAssoc('articles', [{ title: 't' }]), { by }),
    ],
  ])('refuses with "%s"', (message, misuse) => expect(misuse()).rejects.toThrow(message))

  test('findOrCreate finds with one read, or creates, and validates either way', async () => {
    db.events.length = 0
    expect(await db.repo.findOrCreate(label('js', { useCount: 9 }), { by })).toMatchObject({
      created: false,
      value: { id: 1, useCount: 0 },
    })
    expect(db.events).toHaveLength(1)
    expect(await db.repo.findOrCreate(label('go', { urlSlug: 'go' }), { by })).toMatchObject({
      ok: true,
      created: true,
      value: { id: 3 },
    })
    const errors = async (changeset, key = by) => (await db.repo.findOrCreate(changeset, { by: key })).error.errors
    expect(Object.keys(await errors(label('js').length('name', { min: 3 })))).toEqual(['name'])
    expect(await errors(label('golang', { urlSlug: 'go' }))).toEqual({ urlSlug: ['has already been taken'] })
    expect(await errors(label('zig'), 'urlSlug')).toEqual({ urlSlug: ["can't be blank"] })
  })

  test('a list of names becomes rows for putAssoc, each once and in order', async () => {
    const saved = await db.repo.transaction(async () => {
      const { value } = await db.repo.findOrCreateAll(
        ['zig', 'js', 'go', 'zig'].map((name) => label(name)),
        { by },
      )
      expect(value.map(({ name }) => name)).toEqual(['zig', 'js', 'go'])
      return db.repo.insert(change(Article, {}, { title: 't' }).putAssoc('labels', value))
    })
    expect(saved.value.labels.map(({ name }) => name).sort()).toEqual(['go', 'js', 'zig'])
    expect(await db.repo.findOrCreateAll([], { by })).toEqual({ ok: true, value: [] })
  })

  test('one bad name creates none, and fails a surrounding transaction', async () => {
    for (const bad of ['x', 'rude']) {
      const list = [label('go'), label(bad)]
      expect((await db.repo.findOrCreateAll(list, { by })).error.values.name).toBe(bad)
      const result = await db.repo.transaction(async () => {
        await db.repo.insertAll(Label, [{ name: 'c' }])
        await db.repo.findOrCreateAll(list, { by })
      })
      expect(Object.keys(result.error.errors)).toEqual(['name'])
    }
    expect(await names()).toEqual(['js', 'sql'])
  })
}
