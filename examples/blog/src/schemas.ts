import { belongsTo, field, hasMany, hasOne, manyToMany, type Row, schema, timestamps } from 'kilonova/data'

export const User = schema('users', {
  id: field.id(),
  username: field.string().unique(),
  /** Only for word of new comments. */
  email: field.string().nullable().redacted(),
  password: field.string().virtual().redacted(),
  password_hash: field.string().nullable().redacted(),
  token_hash: field.string().nullable().unique().redacted(),
  ...timestamps(),
  posts: hasMany(() => Post, 'user_id'),
})

export const Post = schema(
  'posts',
  {
    id: field.id(),
    title: field.string(),
    body: field.text(),
    status: field.enum(['draft', 'published', 'archived']).default('draft'),
    /** Set on imported posts, so that importing a file twice adds nothing. */
    source: field.string().nullable(),
    published_at: field.datetime().nullable(),
    /** When a draft is to be published. */
    publish_at: field.datetime().nullable(),
    user_id: field.references(() => User),
    ...timestamps(),
    author: belongsTo(() => User, 'user_id'),
    comments: hasMany(() => Comment, 'post_id'),
    cover: hasOne(() => Cover, 'post_id'),
    tags: manyToMany(() => Tag, { through: () => PostTag, from: 'post_id', to: 'tag_id' }),
  },
  { indexes: [{ on: ['user_id', 'source'], unique: true }] },
)

export const Comment = schema('comments', {
  id: field.id(),
  body: field.text(),
  post_id: field.references(() => Post, { onDelete: 'cascade' }),
  user_id: field.references(() => User),
  ...timestamps(),
  author: belongsTo(() => User, 'user_id'),
})

export const Tag = schema('tags', { id: field.id(), name: field.string().unique() })

export const PostTag = schema('post_tags', {
  post_id: field.references(() => Post, { onDelete: 'cascade' }).primaryKey(),
  tag_id: field.references(() => Tag, { onDelete: 'cascade' }).primaryKey(),
})

/** In the database and not on disk, so that every process of the blog has it. */
export const Cover = schema('covers', {
  post_id: field.references(() => Post, { onDelete: 'cascade' }).primaryKey(),
  type: field.string(),
  content: field.bytes(),
})

export type User = Row<typeof User>
export type Post = Row<typeof Post>
