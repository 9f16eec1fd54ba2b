import { setImmediate as nextTurn } from 'node:timers/promises'
import { cast, change, from, isChangeset, multi, sql } from 'kilonova/data'
import { expect, test } from 'vitest'
import { gatewayOf } from '../../../src/data/repo/repo.ts'
import { gate } from '../../support/serve.ts'
import { Post, Tag } from '../fixtures/post.ts'
import { User } from '../fixtures/user.ts'

export function transactions(db) {
  const add = (name) => db.repo.insert(change(Tag, {}, { name }))
  const names = async () => (await db.repo.all(from(Tag).orderBy('name'))).map((tag) => tag.name)
  const inTransaction = (work, options) => db.repo.transaction(work, options)

  test('commits, or rolls back on a throw or a rollback', async () => {
    expect(await inTransaction(async () => (await add('kept')).value.name)).toEqual({ ok: true, value: 'kept' })
    await expect(inTransaction(() => add('thrown').then(() => Promise.reject(new Error('no'))))).rejects.toThrow('no')
    expect(await inTransaction(() => add('left').then(() => db.repo.rollback('why')))).toEqual({
      ok: false,
      error: 'why',
    })
    expect(await names()).toEqual(['kept'])
  })

  test('a result that the callback returns is its own', async () => {
    expect(await inTransaction(() => add('kept'))).toMatchObject({ ok: true, value: { name: 'kept' } })
    expect(await inTransaction(() => add('lost').then(() => ({ ok: false, error: 'why' })))).toEqual({
      ok: false,
      error: 'why',
    })
    expect([
      isChangeset((await inTransaction(() => add('kept'))).error),
      isChangeset({ errors: {} }),
      await names(),
    ]).toEqual([true, false, ['kept']])
  })

  test('a COMMIT that the server answers with ROLLBACK is no success', async () => {
    // Sent behind the transaction's back, so that only the server knows of the failure.
    const spoil = () =>
      gatewayOf(db.repo)
        .scope.connection.execute({ text: 'select 1 / 0', parameters: [] })
        .catch(() => {})
    await expect(inTransaction(() => add('lost').then(spoil))).rejects.toThrow('rolled the transaction back')
    expect(await names()).toEqual([])
  })

  test.each([
    ['a duplicate', () => add('a'), { errors: { name: ['has already been taken'] } }],
    ['a duplicate that is not awaited', () => void add('a'), { errors: { name: ['has already been taken'] } }],
    ['an invalid changeset', () => add(5), { errors: { name: ['must be text'] } }],
    ['a stale row', () => db.repo.delete(Tag, { id: 99 }), { stale: true }],
    ['a caught database error', () => db.repo.query(sql`select 1 / 0`).catch(() => {}), { sqlState: '22012' }],
    ['a caught bad value', () => db.repo.insertAll(Tag, [{ name: 5 }]).catch(() => {}), { code: 'KN_BAD_VALUE' }],
    ['a failed multi', () => db.repo.multi(multi().run('no', { ok: false, error: { why: 1 } })), { why: 1 }],
  ])('ignoring %s still rolls back, and is reported', async (_, fail, error) => {
    for (const goesOn of [false, true]) {
      const result = await inTransaction(async () => {
        await add('a')
        await fail()
        if (goesOn) await add('b')
      })
      expect(result).toMatchObject({ ok: false, error })
      expect(await names()).toEqual([])
    }
  })

  test('a nested transaction is a savepoint, also when several start at once', async () => {
    const result = await inTransaction(async () => {
      await add('a')
      const nested = await Promise.all([
        inTransaction(() => add('b').then(() => add('a'))),
        add('c'),
        inTransaction(() => add('d')),
        inTransaction(() => add('e').then(() => Promise.reject(new Error('no')))).catch(() => ({ ok: false })),
      ])
      return nested.map(({ ok }) => ok)
    })
    expect([result.value, await names()]).toEqual([
      [false, true, true, false],
      ['a', 'c', 'd'],
    ])
  })

  test("concurrent callers never join each other's transactions", async () => {
    const work = Array.from({ length: 12 }, (_, index) => {
      if (index % 3 === 0) return nextTurn().then(() => add(`alone ${index}`))
      return inTransaction(async () => {
        await add(`in ${index}`)
        await nextTurn()
        if (index % 3 === 1) db.repo.rollback('no')
      })
    })
    await Promise.all(work)
    expect((await names()).map((name) => Number(name.split(' ')[1]) % 3).sort()).toEqual([0, 0, 0, 0, 2, 2, 2, 2])
  })

  test('a query that outlives its transaction is a clear error, and so is a bare BEGIN', async () => {
    const later = gate()
    const { value } = await inTransaction(() => ({ late: later.opened.then(() => add('late')) }))
    later.open()
    await expect(value.late).rejects.toThrow('outlived its transaction')
    await expect(db.repo.query(sql`begin`)).rejects.toThrow('KN_TRANSACTION')
    expect(await names()).toEqual([])
  })

  test('afterCommit waits for the outermost commit, and never follows a rollback', async () => {
    const ran = []
    const note = (label) => db.repo.afterCommit(async () => ran.push([label, await names()]))
    await inTransaction(async () => {
      db.repo.afterCommit(() => Promise.reject(new Error('logged')))
      await inTransaction(() => note('kept savepoint'))
      await inTransaction(() => db.repo.rollback(note('undone savepoint')))
      await add('a')
      expect(ran).toEqual([])
    })
    await inTransaction(() => inTransaction(() => note('undone outer')).then(() => db.repo.rollback()))
    expect([ran, db.logged]).toEqual([[['kept savepoint', ['a']]], [new Error('logged')]])
  })

  test('isolation levels, and retries only if asked', async () => {
    const level = await inTransaction(() => db.repo.query(sql`show transaction_isolation`), {
      isolation: 'serializable',
    })
    expect(level.value).toEqual([{ transaction_isolation: 'serializable' }])
    let tries = 0
    const flaky = async () => {
      await add(`try ${++tries}`)
      if (tries < 3) await db.repo.query(sql`do $$ begin raise serialization_failure; end $$`)
    }
    await expect(inTransaction(flaky)).rejects.toMatchObject({ sqlState: '40001' })
    expect([(await inTransaction(flaky, { retries: 1 })).ok, await names()]).toEqual([true, ['try 3']])
    await expect(inTransaction(() => inTransaction(flaky, { retries: 1 }))).rejects.toThrow('outermost')
  })

  test('a multi passes results along, and a failure names its step and undoes the rest', async () => {
    const steps = (title) =>
      multi()
        .insert('user', change(User, {}, { name: `user ${title}` }))
        .insert('post', ({ user }) => cast(Post, { user_id: user.id }, { title }, ['title']).required(['title']))
        .update('renamed', ({ post }) => change(Post, post, { title: 'new' }))
        .run('count', () => db.repo.count(Post))
        .delete('gone', ({ renamed }) => change(Post, renamed))
    expect(await db.repo.multi(steps('t'))).toMatchObject({
      ok: true,
      value: { post: { user_id: 1 }, count: 1, gone: { title: 'new' } },
    })
    const failed = await db.repo.multi(steps(''))
    expect(failed).toMatchObject({ ok: false, step: 'post', error: { errors: { title: ["can't be blank"] } } })
    expect([Object.keys(failed.completed), await db.repo.count(User)]).toEqual([['user'], 1])
    expect(
      await db.repo.multi(
        multi()
          .run('careless', () => add(5).then(() => 1))
          .run('next', 2),
      ),
    ).toMatchObject({ step: 'careless', completed: {} })
    expect(() => multi().run('a', 1).run('a', 2)).toThrow('already has a step')
  })
}
