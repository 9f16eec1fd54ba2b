import { cast, change, field, from, hasMany, schema, sql } from 'kilonova/data'
import { beforeEach, expect, onTestFinished, test } from 'vitest'
import { Comment, Post, PostTag, Tag } from '../fixtures/post.ts'
import { User } from '../fixtures/user.ts'

export function nestedSaves(db) {
  const loaded = (id) => db.repo.get(from(Post).preload('comments'), id)
  const put = (post, comments, options) => db.repo.update(change(Post, post).putAssoc('comments', comments, options))
  const bodies = async () => (await db.repo.all(from(Comment).orderBy('id'))).map((row) => `${row.post_id}:${row.body}`)

  beforeEach(async () => {
    await db.repo.insertAll(Post, [{ title: 'one' }, { title: 'two' }])
    await db.repo.insertAll(Comment, [{ body: 'a', post_id: 1 }])
  })

  test('a child that moved to another parent is neither deleted nor edited by the first', async () => {
    const [one, two] = [await loaded(1), await loaded(2)]
    await put(two, one.comments)
    expect((await put(one, [], { onReplace: 'delete' })).ok).toBe(true)
    expect((await put(one, [{ ...one.comments[0], body: 'x' }])).error.stale).toBe(true)
    expect(await bodies()).toEqual(['2:a'])
  })

  test("a child's changeset writes only its changes, however old its row", async () => {
    const old = await db.repo.get(Comment, 1)
    await db.repo.updateAll(Comment, { body: 'newer' })
    await put(await loaded(1), [change(Comment, old)])
    expect(await bodies()).toEqual(['1:newer'])
  })

  test('a row that only claims to be a child is moved, or reported if it is not stored', async () => {
    expect((await put(await loaded(2), [{ id: 9, body: 'x', post_id: 2 }])).error.stale).toBe(true)
    await put(await loaded(2), [{ id: 1, post_id: 2 }])
    expect(await bodies()).toEqual(['2:a'])
  })

  test('a new child that brings its own key is inserted, also when a part of the key has a default', async () => {
    const Lot = schema('lots', {
      post_id: field.integer().primaryKey(),
      code: field.string().default('none').primaryKey(),
    })
    const Holder = schema('posts', { id: field.id(), lots: hasMany(() => Lot, 'post_id') })
    await db.repo.query(sql`create table lots (post_id integer, code text, primary key (post_id, code))`)
    onTestFinished(() => db.repo.query(sql`drop table lots`))
    const holder = { id: 1, lots: [] }
    await db.repo.update(change(Holder, holder).putAssoc('lots', [{ post_id: 1, code: 'put' }]))
    const lot = (data, params) => cast(Lot, data, params, ['code'])
    await db.repo.update(cast(Holder, holder, { lots: [{ code: 'cast' }] }, []).castAssoc('lots', lot))
    expect((await db.repo.all(from(Lot).orderBy('code'))).map((row) => row.code)).toEqual(['cast', 'put'])
  })

  test("a new row's children are saved even if its data already lists them", async () => {
    await db.repo.insertAll(Tag, [{ name: 'x' }])
    const copy = { ...(await loaded(1)), id: 7, tags: await db.repo.all(Tag) }
    await db.repo.insert(change(Post, copy).putAssoc('tags', copy.tags))
    expect(await db.repo.all(PostTag)).toEqual([{ post_id: 7, tag_id: 1 }])
  })

  test('a child is known by its preload, whatever that selects', async () => {
    const short = { comments: (query) => query.select({ id: 'id', size: sql`length(body)` }) }
    await put(await db.repo.get(from(Post).preload(short), 1), [], { onReplace: 'delete' })
    expect(await bodies()).toEqual([])
  })

  test('a refused row does not show the key of a parent that was rolled back', async () => {
    const { error } = await db.repo.insert(change(Post, {}).putAssoc('author', { name: 'ada' }))
    expect([Object.keys(error.errors), error.values.user_id]).toEqual([['title'], undefined])
  })

  test('an insert that is skipped leaves no new parent behind, and fails no transaction', async () => {
    const twin = change(Post, {}, { id: 1, title: 'twin' }).putAssoc('author', { name: 'ada' })
    const { value } = await db.repo.transaction(async () => [
      await db.repo.insert(twin, { onConflict: { action: 'nothing' } }),
    ])
    expect([value[0].skipped, await db.repo.count(User)]).toEqual([true, 0])
  })
}
