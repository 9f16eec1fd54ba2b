import {
  belongsTo,
  change,
  count,
  createRepo,
  expr,
  field,
  from,
  hasMany,
  type Insert,
  type Row,
  schema,
  sql,
  sum,
} from 'kilonova/data'
import { expectTypeOf } from 'vitest'

const Company = schema('companies', { id: field.id(), name: field.string() })
const User = schema('users', {
  id: field.id(),
  name: field.string().unique(),
  ssn: field.text().nullable().encrypted(),
  companyId: field.references(() => Company).nullable(),
  company: belongsTo(() => Company, 'companyId'),
  posts: hasMany(() => Post, 'userId'),
})
const Post = schema('posts', {
  id: field.uuidv7().primaryKey(),
  views: field.integer(),
  doubled: field.integer().generated(sql`views * 2`),
  slug: field.text().filled(),
  price: field.decimal(),
  takes: field.interval(),
  shown: field.range(field.datetime()).nullable(),
  meta: field.jsonb<{ seo: { title: string } }>().nullable(),
  userId: field.references(() => User),
  author: belongsTo(() => User, 'userId'),
})
const repo = createRepo()
const [users, posts] = [from(User), from(Post)]

expectTypeOf<keyof Insert<typeof Post>>().not.toEqualTypeOf<keyof Row<typeof Post>>()
expectTypeOf({ views: 1, price: '1', takes: 'PT1H', userId: 1 }).toExtend<Insert<typeof Post>>()
expectTypeOf<Row<typeof User>['ssn']>().toEqualTypeOf<string | null>()

const counted = users.omit('ssn', 'companyId').selectAlso((user) => ({
  total: expr.count(user.posts),
  writes: expr.exists(user.posts.where('views', '>', 1)),
  best: expr.value(user.posts.select((post) => ({ most: post.views.max() }))),
}))
expectTypeOf(await repo.all(counted.orderBy('total', 'desc'))).toEqualTypeOf<
  { id: number; name: string; total: number; writes: boolean; best: number | null }[]
>()
expectTypeOf(await repo.all(posts.leftJoin('author.company').select('author.company.name'))).toEqualTypeOf<
  { 'author.company.name': string | null }[]
>()
expectTypeOf(
  await repo.all(
    posts.select((post) => ({
      title: post.meta.at('seo', 'title'),
      worth: post.price.times(post.views),
      place: expr.rank({ orderBy: post.views.desc() }),
      time: sum('takes'),
    })),
  ),
).toEqualTypeOf<{ title: string | null; worth: string; place: number; time: string | null }[]>()
expectTypeOf(await repo.all(users.select('name').union(from(Company).select('name')))).toEqualTypeOf<
  { name: string }[]
>()
expectTypeOf(await repo.updateAll(posts, { views: (post) => post.views.plus(1) }, { returning: ['id'] })).toEqualTypeOf<
  { id: string }[]
>()
expectTypeOf(await repo.deleteAll(posts)).toEqualTypeOf<number>()
expectTypeOf(
  await repo.all(
    users.select((user) => ({ is: user.id.is('between', [0, user.companyId]), among: user.id.is('between', [0, 1]) })),
  ),
).toEqualTypeOf<{ is: boolean | null; among: boolean }[]>()
posts.where('shown', 'contains', new Date()).where('shown', 'overlaps', { lower: null, upper: new Date() })

// @ts-expect-error
users.select((user) => ({ name: user.nmae }))
// @ts-expect-error
users.selectAlso({ name: count() })
// @ts-expect-error
users.omit('nothing')
// @ts-expect-error
users.select({ n: count() }).orderBy('m')
// @ts-expect-error
posts.join('author.employer')
// @ts-expect-error
users.select('name').union(users.select('id'))
// @ts-expect-error
users.select((user) => ({ two: expr.value(user.posts.select('id', 'views')) }))
// @ts-expect-error
users.where((user) => user.name.plus(1).is('>', 1))
// @ts-expect-error
posts.where((post) => post.views.is('=', 'many'))
// @ts-expect-error
posts.select((post) => ({ it: post.meta.at('seo', 'nothing') }))
// @ts-expect-error
posts.where('views', 'overlaps', [1])
// @ts-expect-error
await repo.updateAll(posts, { views: (post) => post.slug })
// @ts-expect-error
await repo.deleteAll(posts, { returning: ['nothing'] })
// @ts-expect-error
await repo.findOrCreate(change(User, {}, { name: 'a' }), { by: 'nothing' })
