import { cast, field, from, generateMigration, migrator, schema, sql } from 'kilonova/data'
import { expect, test } from 'vitest'
import { repoForTest } from '../support/database.ts'
import { folderWith } from '../support/serve.ts'

const vector = (size) =>
  field.custom({
    type: `vector(${size})`,
    extension: 'vector',
    cast: (input) =>
      Array.isArray(input) && input.length === size && input.every(Number.isFinite) ? input : undefined,
    message: `must be ${size} numbers`,
    write: (numbers) => JSON.stringify(numbers),
    read: (text) => JSON.parse(text),
  })

test("a field type of the app's own brings its extension to the embedded database, with its index", async () => {
  const indexes = [{ on: [{ field: 'embedding', opclass: 'vector_l2_ops' }], using: 'hnsw' }]
  const Item = schema('items', { id: field.id(), embedding: vector(2) }, { indexes })
  const [repo, folder] = [repoForTest(), folderWith()]
  await generateMigration({ folder, name: 'items', schemas: [Item] })
  await migrator(repo, folder).migrate()
  const add = (embedding) => repo.insert(cast(Item, {}, { embedding }, ['embedding']))
  await add([0, 0.5])
  await add([3, 3])
  expect((await add([1])).error.errors).toEqual({ embedding: ['must be 2 numbers'] })
  const nearest = from(Item).orderBy((item) => sql`${item.embedding} <-> ${JSON.stringify([2, 2])}`)
  expect(await repo.all(nearest)).toEqual([
    { id: 2, embedding: [3, 3] },
    { id: 1, embedding: [0, 0.5] },
  ])
})
