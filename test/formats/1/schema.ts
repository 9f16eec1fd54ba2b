import { embedded, field, schema, sql } from 'kilonova/data'

export const Sample = schema('samples', {
  id: field.uuid().primaryKey().default(sql`gen_random_uuid()`),
  integer: field.integer().nullable(),
  bigint: field.bigint().nullable(),
  float: field.float().nullable(),
  decimal: field.decimal().nullable(),
  string: field.string().nullable(),
  text: field.text().nullable(),
  boolean: field.boolean().nullable(),
  date: field.date().nullable(),
  datetime: field.datetime().nullable(),
  jsonb: field.jsonb().nullable(),
  bytes: field.bytes().nullable(),
  enum: field.enum(['a', "it's"]).nullable(),
  texts: field.array(field.text()).nullable(),
  bigints: field.array(field.bigint()).nullable(),
  datetimes: field.array(field.datetime()).nullable(),
  enums: field.array(field.enum(['a', 'b'])).nullable(),
  embed: field.embedsOne(embedded({ at: field.datetime(), big: field.bigint(), price: field.decimal() })),
})

const at = new Date('2026-03-01T09:30:00.123Z')

export const ROW = {
  id: '0b9f1c1e-7f0a-4d55-9d0c-3a5a1a7c2e11',
  integer: -7,
  bigint: 9007199254740993n,
  float: 0.1,
  decimal: '0.10',
  string: 'Zoë 😀',
  text: 'a\n"b"',
  boolean: false,
  date: '2026-03-01',
  datetime: at,
  jsonb: { a: [1, null] },
  bytes: Buffer.from([0, 255]),
  enum: "it's",
  texts: ['a,b', ''],
  bigints: [1n],
  datetimes: [at],
  enums: ['b'],
  embed: { at, big: 9007199254740993n, price: '0.10' },
}
