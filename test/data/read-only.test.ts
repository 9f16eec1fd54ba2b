import { change, field, from, multi, schema, sql } from 'kilonova/data'
import { describe, expect, test } from 'vitest'
import { createTables, databaseForTest, ownPgBouncer, ownPostgres, repoForTest } from '../support/database.ts'
import { folderWith } from '../support/serve.ts'
import { services } from '../support/services.ts'

const Tag = schema('tags', { id: field.id(), name: field.string().unique() })

async function fill(options) {
  const writer = repoForTest(options)
  await createTables(writer, [Tag])
  await writer.insertAll(Tag, [{ name: 'a' }])
  await writer.query(sql`create procedure late() language plpgsql as $$ begin commit; delete from tags; end $$`)
  await writer.close()
  return options
}

const onServer = async () => fill({ url: await databaseForTest() })
const PLACES = {
  'the embedded database': () => fill({ dataDir: folderWith() }),
  ...(services.DATABASE_URL && { 'a server that could be written to': onServer }),
  ...(services.DATABASE_URL &&
    services.pgbouncer && {
      'a pooler': async () => ({ url: await ownPgBouncer((await onServer()).url), prepare: false }),
    }),
}

test.each(Object.keys(PLACES))('a read-only repo on %s reads in every way, and writes in none', async (place) => {
  const options = await PLACES[place]()
  const repo = repoForTest({ ...options, readOnly: true })
  const [row] = await repo.all(Tag)
  const fresh = change(Tag, {}, { name: 'b' })
  for (const write of [
    () => repo.insert(fresh),
    () => repo.update(change(Tag, row, {})),
    () => repo.delete(Tag, row),
    () => repo.findOrCreate(fresh, { by: 'name' }),
    () => repo.insertAll(Tag, []),
    () => repo.updateAll(Tag, { name: 'b' }),
    () => repo.deleteAll(Tag),
    () => repo.multi(multi().insert('tag', fresh)),
  ])
    await expect(write()).rejects.toMatchObject({ code: 'KN_READ_ONLY' })
  const hidden = sql`with gone as (delete from tags returning id) select * from gone`
  for (const write of [
    () => repo.query(hidden),
    () => repo.query(sql`drop table tags`),
    () => repo.paginate(from(Tag).select({ next: sql`nextval('tags_id_seq')` })),
    () => repo.transaction(() => repo.query(hidden), { isolation: 'repeatable read' }),
    () => repo.transaction(() => repo.transaction(() => repo.query(hidden))),
  ])
    await expect(write()).rejects.toMatchObject({ sqlState: '25006' })

  await expect(repo.query(sql`call late()`)).rejects.toThrow('KN_DATABASE')

  const streamed = []
  for await (const tag of repo.stream(Tag)) streamed.push(tag)
  const inside = await repo.transaction(() => repo.get(Tag, 1), { isolation: 'serializable' })
  expect([...streamed, inside.value, await repo.get(Tag, 1), ...(await repo.paginate(Tag)).rows]).toEqual(
    Array(4).fill(row),
  )
  await repo.close()
  // Nothing has stayed behind on the folder, or on a pooler's connections.
  expect((await repoForTest(options).insert(fresh)).ok).toBe(true)
})

describe.runIf(services.initdb)('among several hosts', () => {
  test('it takes the standby, sends no write on to the primary, and falls back on that', async () => {
    const primary = await ownPostgres()
    await fill({ url: primary.url })
    const standby = await ownPostgres({ standbyOf: primary })
    const repo = repoForTest({
      url: `postgres://postgres@127.0.0.1:${primary.port},127.0.0.1:${standby.port}/postgres`,
      readOnly: true,
    })
    const port = async () => (await repo.query(sql`select inet_server_port() as port`))[0].port
    const refused = () => expect(repo.query(sql`delete from tags`)).rejects.toMatchObject({ sqlState: '25006' })
    await refused()
    expect(await port()).toBe(standby.port)
    standby.stop()
    await expect.poll(() => port().catch(() => null)).toBe(primary.port)
    await refused()
    expect(await repo.count(Tag)).toBe(1)
  })
})
