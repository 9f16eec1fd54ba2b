import { setTimeout as sleep } from 'node:timers/promises'
import { change, field, schema, sql } from 'kilonova/data'
import { beforeEach, describe, expect, test } from 'vitest'
import { databaseForTest, repoForTest } from '../support/database.ts'
import { services } from '../support/services.ts'

const Tag = schema('tags', {
  id: field.id(),
  name: field.text().column('tag name').unique(),
  slug: field.text().unique(),
})
const tag = (name) => change(Tag, {}, { name, slug: name.toLowerCase() })
const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)))

describe.runIf(services.DATABASE_URL)('callers on separate connections', () => {
  let repo
  const find = (names) => repo.findOrCreateAll(names.map(tag), { by: 'name' })
  beforeEach(async () => {
    repo = repoForTest({ url: await databaseForTest() })
    await repo.query(sql`create extension citext`)
    await repo.query(
      sql`create table tags (id bigserial primary key, "tag name" citext not null unique, slug text not null unique)`,
    )
    await times(10, () => repo.query(sql`select pg_sleep(0.02)`))
  })

  test('get the same row, which one of them creates, though it has a second unique field', async () => {
    for (let round = 0; round < 100; round++) {
      const once = () => repo.findOrCreate(tag(`t${round}`), { by: 'name' })
      const results = await times(8, async (index) =>
        index % 2 ? once() : repo.transaction(async () => [await once()]).then(({ value }) => value[0]),
      )
      expect([
        new Set(results.map(({ value }) => value.id)).size,
        results.filter(({ created }) => created).length,
      ]).toEqual([1, 1])
    }
  })

  test('do not deadlock on lists in opposite orders and in other cases', async () => {
    await repo.query(
      sql`create function slow() returns trigger language plpgsql as 'begin perform pg_sleep(0.003); return new; end'`,
    )
    await repo.query(sql`create trigger slow before insert on tags for each row execute function slow()`)
    for (let round = 0; round < 10; round++) {
      const lists = ['a B c D', 'd C b A', 'D a', 'b c B'].map((list) => list.split(' ').map((name) => name + round))
      const results = await times(8, (index) =>
        index < 4 ? find(lists[index]) : repo.transaction(() => find(lists[index - 4])),
      )
      const slugs = results.map(({ value }) => value.map(({ slug }) => slug[0]).join(''))
      expect(slugs).toEqual(['abcd', 'dcba', 'da', 'bc', 'abcd', 'dcba', 'da', 'bc'])
    }
    expect(await repo.count(Tag)).toBe(40)
  })

  /** Creates a tag in a transaction that ends only once `rival` is waiting for it. */
  async function against(rival, ending) {
    let [created, waiting] = []
    const started = new Promise((resolve) => {
      created = resolve
    })
    const first = repo.transaction(async () => {
      await find(['held'])
      created()
      while (!waiting) {
        await sleep(5)
        ;[waiting] = await repo.query(
          sql`select from pg_locks where not granted and pg_backend_pid() = any(pg_blocking_pids(pid))`,
        )
      }
      return ending
    })
    await started
    return (await Promise.all([rival(), first]))[0]
  }

  test('create the row after all if its first creator rolls back', async () => {
    const result = await against(() => repo.findOrCreate(tag('HELD'), { by: 'name' }), { ok: false, error: 'no' })
    expect(result).toMatchObject({ created: true, value: { name: 'HELD' } })
  })

  test('are retried under repeatable read, whose snapshot cannot show the winner', async () => {
    let tries = 0
    const work = () => ++tries && find(['HELD'])
    const result = await against(() => repo.transaction(work, { isolation: 'repeatable read', retries: 1 }))
    expect([tries, result.value[0].name]).toEqual([2, 'held'])
  })
})
