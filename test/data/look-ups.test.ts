import { field, schema, sql } from 'kilonova/data'
import { describe, expect, test } from 'vitest'
import { createTables, databaseForTest, repoForTest } from '../support/database.ts'
import { gate } from '../support/serve.ts'
import { services } from '../support/services.ts'

const [Post, Tag] = ['posts', 'tags'].map((table) => schema(table, { id: field.id(), n: field.integer() }))

async function filled(options) {
  const repo = repoForTest({ url: await databaseForTest(), ...options })
  await createTables(repo, [Post, Tag])
  for (const table of [Post, Tag])
    await repo.insertAll(
      table,
      Array.from({ length: 60 }, (_, n) => ({ n })),
    )
  return repo
}

describe.runIf(services.DATABASE_URL)('look-ups that are asked for together', () => {
  test('each get a row of their own', async () => {
    const repo = await filled()
    const ids = [7, 7, 99, ...Array.from({ length: 60 }, (_, n) => 60 - n)]
    const rows = await Promise.all(ids.map((id) => repo.get(Post, id)))
    expect(rows).toEqual(ids.map((id) => (id === 99 ? null : { id, n: id - 1 })))
    expect(rows[0]).not.toBe(rows[1])
  })

  test('fail one by one, and outlive a change of type', async () => {
    const repo = await filled()
    await repo.query(sql`create view shares as select id, 6 / n as n from posts`)
    const Share = schema('shares', { id: field.id(), n: field.integer() })
    const get = (table) =>
      Promise.all(
        [1, 2, 3].map((id) =>
          repo.get(table, id).then(
            ({ n }) => n,
            (error) => error.sqlState,
          ),
        ),
      )
    expect([await get(Share), await get(Tag)]).toEqual([
      ['22012', 6, 3],
      [0, 1, 2],
    ])
    await repo.query(sql`alter table tags alter n type bigint`)
    expect(await get(Tag)).toEqual([0, 1, 2])
  })

  test('do not wait for a lock on another table', async () => {
    const repo = await filled()
    const [locked, release] = [gate(), gate()]
    const locking = repo.transaction(() =>
      repo.query(sql`lock table posts`).then(() => locked.open() ?? release.opened),
    )
    await locked.opened
    const blocked = Promise.all([repo.get(Post, 1), repo.get(Post, 2)])
    expect(await Promise.all([repo.get(Tag, 1), repo.get(Tag, 2)])).toHaveLength(2)
    release.open()
    await Promise.all([locking, blocked])
  })

  test('are not overtaken by a later write', async () => {
    const repo = await filled({ poolSize: 1 })
    expect(await Promise.all([repo.get(Post, 1), repo.deleteAll(Post)])).toEqual([{ id: 1, n: 0 }, 60])
  })

  test('are answered if the repo closes at once', async () => {
    const repo = await filled()
    const [first, second] = await Promise.all([repo.get(Post, 1), repo.get(Post, 2), repo.close()])
    expect([first.n, second.n]).toEqual([0, 1])
  })
})
