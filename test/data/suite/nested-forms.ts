import { cast, change, from } from 'kilonova/data'
import { beforeEach, expect, test } from 'vitest'
import { Comment, Post } from '../fixtures/post.ts'
import { Address, User } from '../fixtures/user.ts'

export function nestedForms(db) {
  const comment = (data, params) => cast(Comment, data, params, ['body']).length('body', { max: 3 })
  const edit = (params, onReplace = 'delete') =>
    cast(Post, post, params, []).castAssoc('comments', comment, { onReplace })
  const shown = ({ values }) => values.comments.map(({ id, body }) => [id, body])
  let post

  beforeEach(async () => {
    await db.repo.insertAll(Post, [{ title: 'one' }])
    await db.repo.insertAll(Comment, [{ body: 'a', post_id: 1 }])
    post = await db.repo.get(from(Post).preload('comments'), 1)
  })

  test('a refused form gets its rows back as they were typed, in the order of their errors', async () => {
    const { error } = await db.repo.update(edit({ 'comments[0][id]': '1', 'comments[5][body]': 'too long' }))
    expect(shown(error)).toEqual([
      [1, 'a'],
      [undefined, 'too long'],
    ])
    expect(Object.keys(error.errors)).toEqual(['comments.1.body'])
    expect([shown(edit({})), shown(change(Post, post))]).toEqual([[[1, 'a']], [[1, 'a']]])
    expect(change(Post, post).values).not.toHaveProperty('tags')
  })

  test('so do embeds, without secrets or keys that are not stored', () => {
    const params = { 'home[since]': 'soon', 'home[door_code]': '1', 'past[0][street]': 'x' }
    const address = (data, given) => cast(Address, data, given, ['street', 'since', 'door_code'])
    const { home, past } = cast(User, {}, params, []).castEmbed('home', address).castEmbed('past', address).values
    expect([home, past]).toEqual([{ since: 'soon' }, [{ street: 'x' }]])
  })

  test('a stored embed shows no secret either, and a later change replaces what was cast', () => {
    const address = (data, given) => cast(Address, data, given, ['street'])
    const user = cast(User, { home: { street: 'x', door_code: '1' } }, { past: [{ street: 'y' }] }, [])
    const { home, past } = user.castEmbed('past', address).putChange('past', []).values
    expect([home.street, 'door_code' in home, past]).toEqual(['x', false, []])
  })

  test('an empty hidden field removes the rows only when none is sent', async () => {
    const kept = await db.repo.update(edit({ comments: '', 'comments[0][id]': '1' }))
    expect([kept.value.comments.length, await db.repo.count(Comment)]).toEqual([1, 1])
    const emptied = await db.repo.update(edit({ comments: '' }))
    expect([emptied.value.comments.length, await db.repo.count(Comment)]).toEqual([0, 0])
  })

  test.each(['comments[][body]', 'comments[0].body', 'comments.0.body', 'comments[0]'])(
    'a field called %s is an error, and not dropped',
    (name) => {
      expect(edit({ [name]: 'b', comments_open: 'true' }).errors).toEqual({
        comments: ['must be sent as comments[0][field]'],
      })
    },
  )

  test('length counts the rows that an association will have', () => {
    const errors = (changeset) => changeset.length('comments', { is: 2 }).errors
    const added = { comments: [{ body: 'b' }] }
    expect([errors(edit(added)), errors(edit(added, 'keep')), errors(edit({ comments_open: 'true' }))]).toEqual([
      { comments: ['should have 2 item(s)'] },
      {},
      {},
    ])
    expect(() => errors(change(Post, post))).toThrow('after castAssoc()')
  })
}
