import { cast, change, count, field, from, schema, sql } from 'kilonova/data'
import { beforeEach, expect, test } from 'vitest'
import { Comment, Post, PostTag, Profile, Tag } from '../fixtures/post.ts'
import { Address, User } from '../fixtures/user.ts'

export function associations(db) {
  const comment = (data, params) => cast(Comment, data, params, ['id', 'body', 'post_id']).required(['body'])
  const loaded = (id, ...names) => db.repo.get(from(Post).preload(...names), id)
  const bodies = async () => (await db.repo.all(from(Comment).orderBy('id'))).map((row) => `${row.post_id}:${row.body}`)

  beforeEach(async () => {
    await db.repo.insertAll(User, [{ name: 'ada', token: 'x' }, { name: 'bob' }])
    await db.repo.insertAll(Profile, [{ bio: 'bio', user_id: 1 }])
    await db.repo.insertAll(Post, [{ title: 'one', user_id: 1 }, { title: 'two', user_id: 1 }, { title: 'three' }])
    await db.repo.insertAll(Comment, [
      { body: 'a', post_id: 1 },
      { body: 'b', post_id: 1 },
      { body: 'c', post_id: 2 },
    ])
    await db.repo.insertAll(Tag, [{ name: 'x' }, { name: 'y' }])
    await db.repo.insertAll(PostTag, [
      { post_id: 1, tag_id: 1 },
      { post_id: 1, tag_id: 2 },
      { post_id: 2, tag_id: 2 },
    ])
    db.events.length = 0
  })

  test('preloads nest, at one query per association', async () => {
    const posts = await db.repo.all(
      from(Post)
        .orderBy('id')
        .preload({ author: { profile: true }, comments: true, tags: true }),
    )
    expect(posts).toMatchObject([
      {
        author: { name: 'ada', profile: { bio: 'bio' } },
        comments: [{ body: 'a' }, { body: 'b' }],
        tags: [{ name: 'x' }, { name: 'y' }],
      },
      { comments: [{ body: 'c' }] },
      { author: null, comments: [], tags: [] },
    ])
    expect([posts[1].tags, db.events.length]).toEqual([[{ id: 2, name: 'y' }], 5])
  })

  test('a preload can be refined, and its limit is for each parent', async () => {
    const latest = {
      comments: (query) => query.select('body').orderBy('id', 'desc').limit(1),
      tags: (query) => query.limit(1),
    }
    expect(await db.repo.all(from(Post).select('id').orderBy('id').limit(2).preload(latest))).toEqual([
      { id: 1, comments: [{ body: 'b' }], tags: [{ id: 1, name: 'x' }] },
      { id: 2, comments: [{ body: 'c' }], tags: [{ id: 2, name: 'y' }] },
    ])
    await expect(db.repo.all(from(Post).select('title').preload('author'))).rejects.toThrow('need their "user_id"')
  })

  test('pages over a join that repeats rows skip none', async () => {
    const walk = async (query) => {
      const seen = []
      for (let after; after !== null; ) {
        const page = await db.repo.paginateByCursor(query, { after, size: 1 })
        seen.push(...page.rows.map((row) => row.it))
        after = page.next
      }
      return seen
    }
    const posts = from(Post).orderBy('id')
    expect(await walk(posts.leftJoin('comments').select({ it: 'comments.body' }))).toEqual(['a', 'b', 'c', null])
    expect(await walk(posts.join('tags').select({ it: 'tags.name' }))).toEqual(['x', 'y', 'y'])
    const on = { as: 'c', on: { 'c.post_id': 'id' } }
    expect(await walk(posts.join(Comment, on).select({ it: 'c.body' }))).toEqual(['a', 'b', 'c'])

    const keyless = posts.join(from(Comment).select('post_id', 'body'), on).select({ it: 'c.body' })
    await expect(walk(keyless)).rejects.toThrow('would skip one')
    expect(await walk(keyless.orderBy('c.body'))).toEqual(['a', 'b', 'c'])
  })

  test('pages of rows without a key break ties by what they hold', async () => {
    const titles = async (query) =>
      (await db.repo.paginate(query.orderBy('views', 'desc'))).rows.map((row) => row.title)
    const shown = from(Post).select('title', 'views')
    expect([await titles(from(shown)), await titles(shown.distinct())]).toEqual(Array(2).fill(['two', 'three', 'one']))
  })

  test('ties are broken by no more than is needed, and by nothing that has no order or is secret', async () => {
    const { rows, next } = await db.repo.paginateByCursor(from(Post).join('comments').distinct(), { size: 1 })
    const valuesIn = (cursor) => JSON.parse(Buffer.from(cursor, 'base64url')).at
    expect([rows[0].id, valuesIn(next)]).toEqual([1, ['1']])
    const constant = from(Post).select({ title: 'title', kind: sql`'post'` })
    expect((await db.repo.paginate(constant.distinct().orderBy('title'))).total).toBe(3)
    const newest = await db.repo.paginate(from(from(Post).orderBy('id', 'desc').limit(2)))
    expect(newest.rows.map((row) => row.id)).toEqual([3, 2])
    const Hidden = schema('comments', { body: field.text().primaryKey().redacted(), post_id: field.integer() })
    const joined = from(Post).join(Hidden, { as: 'c', on: { 'c.post_id': 'id' } })
    expect(valuesIn((await db.repo.paginateByCursor(joined, { size: 2 })).next)).toEqual(['1'])
  })

  test('pages break ties by the group, and not by a table that repeats no row', async () => {
    const grouped = from(Post).groupBy('title').select({ title: 'title', n: count() }).orderBy(count(), 'desc')
    expect((await db.repo.paginate(grouped)).rows.map((row) => row.title)).toEqual(['two', 'three', 'one'])
    await db.repo.paginateByCursor(from(Post).join('author'))
    expect(db.events.at(-1).sql).toMatch(/order by "posts"."id" limit/)
  })

  test("another table's row is neither updated nor deleted in place of this one's", async () => {
    const [user, row] = [await db.repo.get(User, 1), await db.repo.get(Comment, 1)]
    await expect(db.repo.delete(Comment, user)).rejects.toThrow('no row of "comments": it has "name" and lacks "body"')
    await expect(db.repo.update(change(Comment, user, { body: 'x' }))).rejects.toThrow('no row of "comments"')
    expect(await bodies()).toEqual(['1:a', '1:b', '2:c'])
    await db.repo.update(change(Comment, { ...row, link: '/comments/1' }, { body: 'x' }))
    await db.repo.delete(Comment, { id: 2 })
    expect(await bodies()).toEqual(['1:x', '2:c'])
  })

  test('an upsert that replaces refuses children, which it would add to those already there', async () => {
    const post = cast(Post, { id: 1, title: 'new' }, { comments: [{ body: 'd' }] }, []).castAssoc('comments', comment)
    await expect(db.repo.insert(post, { onConflict: { target: 'id', action: 'replaceAll' } })).rejects.toThrow(
      'cannot save "comments"',
    )
    expect(await bodies()).toEqual(['1:a', '1:b', '2:c'])
  })

  test('repo.preload copies rows, redacted fields included', async () => {
    const users = await db.repo.all(from(User).orderBy('id'))
    expect(await db.repo.preload(User, users, 'profile')).toMatchObject([
      { profile: { bio: 'bio' } },
      { profile: null },
    ])
    const ada = await db.repo.preload(User, users[0], { posts: true })
    expect([ada.posts.length, ada.token, 'posts' in users[0], await db.repo.preload(User, null, 'posts')]).toEqual([
      2,
      'x',
      false,
      null,
    ])
  })

  test('nested rows are saved with their parent, from JSON or from a form', async () => {
    const create = (params) =>
      db.repo.insert(
        cast(Post, {}, params, ['title'])
          .castAssoc('comments', comment)
          .castAssoc('author', (data, given) => cast(User, data, given, ['name'])),
      )
    expect(
      (await create({ title: 't', comments: [{ body: 'd', post_id: 1 }], author: { name: 'eve' } })).value,
    ).toMatchObject({
      id: 4,
      user_id: 3,
      author: { name: 'eve' },
      comments: [{ body: 'd', post_id: 4 }],
    })
    expect(
      (await create({ title: 't', 'comments[10][body]': 'f', 'comments[2][body]': 'e', 'author[name]': 'fay' })).value,
    ).toMatchObject({
      author: { name: 'fay' },
      comments: [{ body: 'e' }, { body: 'f' }],
    })
  })

  test("a child's error is nested, and nothing is saved", async () => {
    const errorsFor = async (comments) =>
      (await db.repo.insert(cast(Post, {}, { title: 't', comments }, ['title']).castAssoc('comments', comment))).error
        .errors
    expect(await errorsFor([{ body: 'new' }, {}])).toEqual({ 'comments.1.body': ["can't be blank"] })
    expect(await errorsFor([{ body: 'new' }, { body: 'a' }])).toEqual({ 'comments.1.body': ['has already been taken'] })
    expect(await errorsFor(['x'])).toEqual({ comments: ['must be a list of objects'] })
    expect([await db.repo.count(Post), await db.repo.count(Comment)]).toEqual([3, 3])
  })

  test("a client cannot reach another parent's children", async () => {
    const post = await loaded(1, 'comments')
    const edit = (comments) =>
      db.repo.update(cast(Post, post, { comments }, []).castAssoc('comments', comment, { onReplace: 'keep' }))
    expect((await edit([{ id: 3, body: 'stolen' }])).error.errors).toEqual({ 'comments.0.id': ['does not exist'] })
    expect((await edit([{ id: '1', body: 'edited', post_id: 2 }])).ok).toBe(true)
    expect(await bodies()).toEqual(['1:edited', '1:b', '2:c'])
  })

  test('children that are left out go only as onReplace says', async () => {
    const edit = async (options) =>
      db.repo.update(
        cast(Post, await loaded(1, 'comments'), { comments: [{ id: 2 }, { body: 'a' }] }, []).castAssoc(
          'comments',
          comment,
          options,
        ),
      )
    expect((await edit()).error.errors).toEqual({ comments: ["can't leave out existing items"] })
    await edit({ onReplace: 'delete' })
    expect(await bodies()).toEqual(['1:b', '2:c', '1:a'])
    const ada = await db.repo.get(from(User).preload('profile'), 1)
    await db.repo.update(change(User, ada).putAssoc('profile', { bio: 'new' }, { onReplace: 'nullify' }))
    expect(await db.repo.all(from(Profile).orderBy('id'))).toMatchObject([
      { user_id: null },
      { bio: 'new', user_id: 1 },
    ])
    await expect(db.repo.update(change(Post, { id: 1 }).putAssoc('comments', []))).rejects.toThrow('Preload "comments"')
  })

  test('a new row may bring its own key, and an association that was not sent is still in the result', async () => {
    const { value } = await db.repo.insert(
      cast(Post, { id: 77 }, { title: 't', comments: [{ body: 'z' }] }, ['title'])
        .castAssoc('comments', comment)
        .castAssoc('tags', comment),
    )
    expect(value).toMatchObject({ comments: [{ post_id: 77 }], tags: [] })
  })

  test('putAssoc saves an edited copy of a loaded row', async () => {
    const post = await loaded(1, 'comments')
    await db.repo.update(
      change(Post, post).putAssoc(
        'comments',
        post.comments.map((row) => ({ ...row, body: `${row.body}!` })),
      ),
    )
    expect(await bodies()).toEqual(['1:a!', '1:b!', '2:c'])
  })

  test('in a preload, distinct and aggregates are for each parent', async () => {
    const spec = {
      comments: (query) => query.select({ n: count() }),
      tags: (query) => query.select('name').distinct('name'),
    }
    expect(await db.repo.all(from(Post).select('id').orderBy('id').offset(1).preload(spec))).toEqual([
      { id: 2, comments: [{ n: 1 }], tags: [{ name: 'y' }] },
      { id: 3, comments: [{ n: 0 }], tags: [] },
    ])
  })

  test('so are a fragment that aggregates, and a subquery made from its query', async () => {
    const each = async (name, refine) =>
      (
        await db.repo.all(
          from(Post)
            .orderBy('id')
            .preload({ [name]: refine }),
        )
      ).map((post) => post[name].map((row) => row.body ?? row.name ?? row.n))
    const last = (query) => query.orderBy('id', 'desc').limit(1)
    expect(await each('comments', (query) => from(last(query)).orderBy('id'))).toEqual([['b'], ['c'], []])
    expect(await each('comments', (query) => query.where('id', 'in', last(query).select('id')))).toEqual([
      ['b'],
      ['c'],
      [],
    ])
    expect(await each('tags', (query) => from(query.orderBy('id').limit(1)))).toEqual([['x'], ['y'], []])
    // A query that starts anew is not for each parent.
    expect(await each('comments', () => from(last(from(Comment))))).toEqual([[], ['c'], []])
    const selecting = (n) => each('comments', (query) => query.select({ n }))
    expect(await selecting(sql`coalesce(SUM (id * 2), 0)::int`)).toEqual([[6], [6], [0]])
    expect(await selecting(sql`(select count(*) from tags) + length('sum(')`)).toEqual([[6, 6], [6], []])
    expect(await selecting(sql`count(*) filter (where id > 0) over ()`)).toEqual([[2, 2], [1], []])
  })

  test('a row that was read on its own is not taken for an edited copy of the preloaded one', async () => {
    const [user, tag, first, third] = await Promise.all(
      [
        [User, 1],
        [Tag, 1],
        [Comment, 1],
        [Comment, 3],
      ].map(([of, id]) => db.repo.get(of, id)),
    )
    await db.repo.updateAll(from(User).where({ id: 1 }), { name: 'new' })
    await db.repo.updateAll(from(Tag).where({ id: 1 }), { name: 'new' })
    await db.repo.updateAll(Comment, { body: sql`upper(body)` })
    const post = change(Post, await loaded(1, 'author', 'tags', 'comments'))
    const put = post
      .putAssoc('author', user)
      .putAssoc('tags', [tag])
      .putAssoc('comments', [first], { onReplace: 'keep' })
    expect((await db.repo.update(put)).value).toMatchObject({ author: { name: 'new' }, tags: [{ name: 'new' }] })

    const ada = await db.repo.get(from(User).preload({ posts: { comments: true } }), 1)
    const [one, two] = ada.posts
    const moved = [
      { ...one, comments: [...one.comments, third] },
      { ...two, comments: [] },
    ]
    expect((await db.repo.update(change(User, ada).putAssoc('posts', moved))).ok).toBe(true)
    expect(await bodies()).toEqual(['1:A', '1:B', '1:C'])
  })

  test('an aggregate of all rows is a page of one', async () => {
    for (const n of [count(), sql`count(*)`])
      expect(await db.repo.paginate(from(Post).select({ n }))).toMatchObject({ rows: [{ n: 3 }], total: 1 })
  })

  test('rows that a save took from a parent can be put back from the same old row', async () => {
    const post = await loaded(1, 'tags', 'author')
    const ada = await db.repo.get(from(User).preload('posts'), 1)
    const put = (tags, author) => db.repo.update(change(Post, post).putAssoc('tags', tags).putAssoc('author', author))
    await put([], await db.repo.get(User, 2))
    await put(post.tags, post.author)
    expect(await loaded(1, 'tags')).toMatchObject({ user_id: 1, tags: [{ name: 'x' }, { name: 'y' }] })
    for (const posts of [[], ada.posts])
      await db.repo.update(change(User, ada).putAssoc('posts', posts, { onReplace: 'nullify' }))
    expect(await db.repo.count(from(Post).where({ user_id: 1 }))).toBe(2)
  })

  test('a spread, or a change in place, loses nothing of an embed', async () => {
    const secret = { street: 'a', door_code: '1' }
    let { value: user } = await db.repo.update(
      change(User, await db.repo.get(User, 1))
        .putEmbed('home', secret)
        .putEmbed('past', [secret]),
    )
    user = (
      await db.repo.update(
        change(User, user, { home: { ...user.home, street: 'b' } }).putEmbed('past', [
          { ...user.past[0], street: 'b' },
        ]),
      )
    ).value
    user.home.street = 'c'
    await db.repo.update(change(User, user, { home: user.home }))
    const { home, past } = await db.repo.get(User, 1)
    expect([home.street, home.door_code, past[0].street, past[0].door_code]).toEqual(['c', '1', 'b', '1'])
    expect(from(User).where('home', 'contains', { door_code: '1' }).toSql().parameters).toEqual(['[redacted]'])
    expect(() => from(User).where('home', 'contains', { street: undefined })).toThrow('holds undefined')
  })

  test('putAssoc links, unlinks and inserts', async () => {
    const post = await loaded(2, 'tags')
    const [x, bob] = [await db.repo.get(Tag, 1), await db.repo.get(User, 2)]
    await db.repo.update(
      change(Post, post)
        .putAssoc('tags', [x, x, change(Tag, {}, { name: 'z' })])
        .putAssoc('author', bob),
    )
    expect(await loaded(2, 'tags')).toMatchObject({ user_id: 2, tags: [{ name: 'x' }, { name: 'z' }] })
    expect([(await loaded(1, 'tags')).tags.length, await db.repo.count(Tag)]).toEqual([2, 3])
  })

  test('embeds are cast, stored as JSON and read back typed', async () => {
    const address = (data, params) => cast(Address, data, params, ['street', 'since', 'door_code'])
    const edit = async (params) =>
      db.repo.update(
        cast(User, await db.repo.get(User, 1), params, [])
          .castEmbed('home', address)
          .castEmbed('past', address),
      )
    const { value } = await edit({
      home: { street: 'a', since: '2026-03-01T09:30', door_code: '1', admin: true },
      past: [{ street: 'b' }],
    })
    expect(value.home).toEqual({ id: expect.any(String), street: 'a', since: new Date('2026-03-01T09:30Z') })
    const { value: edited } = await edit({ home: { street: 'c' }, past: [{ id: value.past[0].id }, { street: 'd' }] })
    expect([edited.home.since, edited.home.door_code, edited.past.map((item) => item.street)]).toEqual([
      value.home.since,
      '1',
      ['b', 'd'],
    ])
    expect((await edit({ home: { since: 'x' }, past: [{}] })).error.errors).toEqual({
      'home.since': [expect.stringContaining('YYYY')],
      'past.0.street': ["can't be blank"],
    })
    await db.repo.query(sql`update users set home = home - 'since'`)
    expect((await db.repo.get(User, 1)).home.since).toBeNull()
  })
}
