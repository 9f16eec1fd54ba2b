import {
  and,
  avg,
  type Changeset,
  cast,
  change,
  count,
  createRepo,
  field,
  from,
  type Insert,
  isChangeset,
  max,
  multi,
  not,
  or,
  type Query,
  type Result,
  type Row,
  type Schema,
  sql,
  sum,
} from 'kilonova/data'
import { expectTypeOf } from 'vitest'
import { Comment, Post, PostTag, Tag } from '../data/fixtures/post.ts'
import { Sample } from '../data/fixtures/sample.ts'
import { Address, User } from '../data/fixtures/user.ts'

const repo = createRepo()
const posts = from(Post)

expectTypeOf<Row<typeof Tag>>().toEqualTypeOf<{ id: number; name: string }>()
expectTypeOf<Insert<typeof Tag>>().toEqualTypeOf<{ id?: number; name: string }>()
expectTypeOf<Row<typeof Post>['status']>().toEqualTypeOf<'draft' | 'published'>()
expectTypeOf<Row<typeof Post>['big']>().toEqualTypeOf<bigint | null>()
expectTypeOf<Row<typeof User>['past'][number]['since']>().toEqualTypeOf<Date | null>()
expectTypeOf<Row<typeof User>>().not.toHaveProperty('password')
expectTypeOf<Row<typeof Post>>().not.toHaveProperty('author')

expectTypeOf(await repo.get(Tag, '1')).toEqualTypeOf<Row<typeof Tag> | null>()
expectTypeOf(await repo.all(posts.select('id', 'body'))).toEqualTypeOf<{ id: number; body: string | null }[]>()
expectTypeOf(
  await repo.one(
    posts
      .leftJoin('author')
      .select({ by: 'author.name', n: count(), total: sum('price'), mean: avg('views'), x: sql<boolean>`true` }),
  ),
).toEqualTypeOf<{
  by: string | null
  n: number
  total: string | null
  mean: number | null
  x: boolean
} | null>()
expectTypeOf(await repo.query(sql<{ n: number }>`select 1 as n`)).toEqualTypeOf<{ n: number }[]>()
expectTypeOf(await repo.query<{ n: number }>(sql`select 1 as n`)).toEqualTypeOf<{ n: number }[]>()
expectTypeOf(await repo.query(sql`select 1`)).toEqualTypeOf<Record<string, unknown>[]>()

for (const post of await repo.all(
  posts.preload({ author: { posts: true }, comments: (query) => query.select('body').preload('post') }).preload('tags'),
)) {
  expectTypeOf(post.author?.posts[0]?.title).toEqualTypeOf<string | undefined>()
  expectTypeOf(post.tags).toEqualTypeOf<{ id: number; name: string }[]>()
  expectTypeOf(post.comments).toEqualTypeOf<{ body: string; post: Row<typeof Post> }[]>()
  // @ts-expect-error Not preloaded.
  post.author?.profile
  expectTypeOf((await repo.preload(Post, [post], 'comments'))[0]?.comments[0]?.body).toEqualTypeOf<string | undefined>()
}

posts
  .where('status', 'in', ['draft'])
  .where({ body: null })
  .where('body', 'is null')
  .where(sql`true`)
  .orderBy('id', 'desc')
posts.where(or({ views: 1 }, and(['views', 'between', [1, 2]], not(['body', 'is null']))))
posts.where('user_id', 'in', from(User).select('id')).groupBy('status').having(count(), '>', 1).orderBy(count('id'))
posts.join(User, { as: 'u', on: { 'u.id': 'user_id' } }).where('u.age', '>', 1)
// @ts-expect-error Wrong field.
posts.where({ titel: 'a' })
// @ts-expect-error Wrong value.
posts.where('status', '=', 'gone')
// @ts-expect-error Wrong operator.
posts.where('views', '~', 1)
// @ts-expect-error A number has no pattern.
posts.where('views', 'like', '1%')
// @ts-expect-error Wrong field inside or().
posts.where(or({ views: 1, titel: 'a' }))
// @ts-expect-error Wrong value inside or().
posts.where(or(['views', '>', 'a']))
// @ts-expect-error Not joined.
posts.orderBy('author.name')
// @ts-expect-error Wrong field in an aggregate.
posts.select({ n: count('titel') })
// @ts-expect-error Not an association.
posts.preload('title')
// @ts-expect-error Half a composite key.
repo.get(PostTag, { post_id: 1 })
// @ts-expect-error A required field is missing.
repo.insertAll(Post, [{ body: 'a' }])
// @ts-expect-error Wrong value.
repo.updateAll(posts, { views: 'a' })
// @ts-expect-error Plain text is not SQL.
repo.query('select 1')
// @ts-expect-error Wrong field.
cast(Post, {}, {}, ['titel'])
// @ts-expect-error A number has no length.
cast(Post, {}, {}, ['views']).length('views', { min: 1 })
// @ts-expect-error Wrong field.
repo.insert(change(Tag, {}), { onConflict: { target: 'title', action: 'nothing' } })

const saved = await repo.insert(
  cast(Post, {}, {}, ['title'])
    .required(['title'])
    .castAssoc('comments', (data, params) => cast(Comment, data, params, ['body'])),
)
if (saved.ok) expectTypeOf(saved.value.comments).toEqualTypeOf<Row<typeof Comment>[]>()
else expectTypeOf(saved.error.errors).toEqualTypeOf<Record<string, string[]>>()
const skipped = await repo.insert(change(Tag, {}), { onConflict: { target: 'name', action: 'nothing' } })
if (skipped.ok) expectTypeOf(skipped.value).toEqualTypeOf<Row<typeof Tag> | null>()
cast(User, {}, {}, ['password']).castEmbed('past', (data, params) => cast(Address, data, params, ['street']))

const form = cast({ age: field.integer() }, {}, {}, ['age']).required(['age']).apply()
if (form.ok) expectTypeOf(form.value.age).toBeNumber()

const steps = multi()
  .insert('tag', change(Tag, {}))
  .run('length', async ({ tag }) => (tag.name ? { ok: true, value: tag.name.length } : { ok: false, error: 'empty' }))
const ended = await repo.multi(steps)
if (ended.ok) expectTypeOf(ended.value.length).toBeNumber()
else if (ended.step === 'tag') expectTypeOf(ended.error.errors).toEqualTypeOf<Record<string, string[]>>()
// @ts-expect-error No such step yet.
steps.run('next', ({ post }) => post)
// @ts-expect-error The name is taken.
steps.run('tag', 1)

from(Sample).where('jsonb', 'contains', { a: 1 })
// @ts-expect-error One of the two is not an association.
posts.preload({ author: true, nope: true })
// @ts-expect-error A changeset for another schema.
change(Post, {}).castAssoc('comments', () => change(Tag, {}))

const applied = cast({ a: field.integer(), b: field.integer() }, {}, {}, ['a', 'b']).required(['a']).apply()
if (applied.ok) {
  applied.value.a.toFixed()
  // @ts-expect-error It may not have been given.
  applied.value.b.toFixed()
}

const samples = from(Sample)
samples.select({ a: sum('integer'), b: sum('bigint'), c: avg('float'), d: avg('decimal'), e: max('date') })
// @ts-expect-error Text has no sum.
samples.select({ n: sum('text') })
// @ts-expect-error An enum has no mean.
samples.select({ n: avg('enum') })
// @ts-expect-error A date has no sum.
samples.orderBy(sum('date'))
// @ts-expect-error An instant has no mean.
samples.having(avg('datetime'), '=', null)
// @ts-expect-error Joined text has no sum.
posts.leftJoin('author').select({ n: sum('author.name') })
from(posts.select({ total: sum('price'), n: sql`1` })).select({ total: sum('total'), n: sum('n') })

samples.where('string', 'like', 'a%').where('text', 'ilike', sql`'a%'`).where('enum', 'contains', 'a')
samples.where({ date: '2026-01-01' }).where('decimal', 'between', ['1', '2']).where('id', 'in', ['a'])
from(posts.select('title')).where('title', 'icontains', 'a')
// @ts-expect-error A date has no pattern.
samples.where('date', 'like', '2026-%')
// @ts-expect-error A decimal has no pattern.
samples.where('decimal', 'ilike', '1%')
// @ts-expect-error A UUID has no parts.
samples.where('id', 'contains', 'a')
// @ts-expect-error A date has no parts, inside or() either.
samples.where(or(['date', 'icontains', '2026']))
// @ts-expect-error A joined date has no pattern.
posts.join(Sample, { as: 's', on: sql`true` }).where('s.date', 'like', '2026-%')
expectTypeOf(await repo.all(samples.select('id', 'date', 'enum'))).toEqualTypeOf<
  { id: string; date: string | null; enum: 'a' | "it's" | null }[]
>()
expectTypeOf(await repo.all(samples.select({ last: max('date') }))).toEqualTypeOf<{ last: string | null }[]>()
const published = (query: Query<typeof Post>) => query.where({ status: 'published' })
published(posts.orderBy('id'))

type PostRow = Row<typeof Post>
const only = <K extends keyof PostRow>(name: K): Promise<Pick<PostRow, K>[]> => repo.all(posts.select(name))
expectTypeOf(await only('title')).toEqualTypeOf<{ title: string }[]>()
const matching = <S extends Schema>(schema: S, filter: Partial<Row<S>>) => repo.all(from(schema).where(filter))
expectTypeOf(await matching(Tag, { name: 'a' })).toEqualTypeOf<Row<typeof Tag>[]>()
// @ts-expect-error The subquery left it out.
from(posts.select('title')).where({ views: 1 })
// @ts-expect-error A title is text, in a subquery too.
from(posts.select('title')).where({ title: 1 })

for (const comment of await repo.all(from(Comment).preload({ post: published }))) {
  expectTypeOf(comment.post).toEqualTypeOf<Row<typeof Post> | null>()
  expectTypeOf((await repo.preload(Comment, comment, { post: published })).post).toBeNullable()
}
for (const comment of await repo.all(from(Comment).preload({ post: { tags: true } }))) {
  expectTypeOf(comment.post).not.toBeNullable()
}

const withComments = cast(Post, {}, {}, ['title'])
  .required(['title'])
  .castAssoc('comments', (data, params) => cast(Comment, data, params, ['body']))
  .length('comments', { max: 9 })
const anyPost: Changeset<typeof Post> = withComments
// @ts-expect-error It is not known to save its comments.
export const savesComments: Changeset<typeof Post, 'comments'> = anyPost
// @ts-expect-error An author is not a list.
withComments.length('author', { max: 1 })
expectTypeOf(withComments.values).toHaveProperty('comments')
const attempt = await repo.transaction(() => repo.insert(withComments))
if (!attempt.ok && isChangeset(attempt.error)) expectTypeOf(attempt.error.values.title).toBeUnknown()
if (!attempt.ok) expectTypeOf(attempt.error.details.title?.[0]?.code).toEqualTypeOf<string | undefined>()

const sale = await repo.transaction(async (): Promise<Result<number, 'sold out'>> => ({ ok: true, value: 1 }))
if (!sale.ok && !isChangeset(sale.error)) expectTypeOf(sale.error).toEqualTypeOf<'sold out'>()
const counted = await repo.transaction(() => repo.count(Post))
if (!counted.ok) expectTypeOf(counted.error).toBeUnknown()

// @ts-expect-error: no such field
change(Post, {}).notBlank(['titel'])
