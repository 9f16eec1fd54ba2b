// The peers' queries, prepared wherever Drizzle allows it.

import { asc, desc, eq, relations, sql } from 'drizzle-orm'
import { bigint, bigserial, boolean, integer, pgTable, text, timestamp, varchar } from 'drizzle-orm/pg-core'
import nunjucks from 'nunjucks'
import { newPost, scale, times } from '../../lib/workload.js'

const id = () => bigserial({ mode: 'number' }).primaryKey()
const key = () => bigint({ mode: 'number' }).notNull()
const stamp = () => timestamp({ withTimezone: true }).notNull().defaultNow()
const content = () => ({
  id: id(),
  title: varchar({ length: 255 }).notNull(),
  body: text().notNull(),
  views: integer().notNull(),
  published: boolean().notNull(),
})
const posts = pgTable('posts', {
  ...content(),
  slug: varchar({ length: 255 }).notNull(),
  author_id: key(),
  inserted_at: stamp(),
  updated_at: stamp(),
})
const drafts = pgTable('drafts', { ...content(), created: timestamp({ withTimezone: true }) })
const authors = pgTable('authors', { id: id(), name: text().notNull(), inserted_at: stamp() })
const comments = pgTable('comments', { id: id(), post_id: key(), body: text().notNull(), inserted_at: stamp() })
const edits = pgTable('edits', { id: id(), post_id: key(), title: text().notNull(), inserted_at: stamp() })
const schema = {
  posts,
  authors,
  comments,
  ofPosts: relations(posts, ({ one, many }) => ({
    author: one(authors, { fields: [posts.author_id], references: [authors.id] }),
    comments: many(comments),
  })),
  ofComments: relations(comments, ({ one }) => ({
    post: one(posts, { fields: [comments.post_id], references: [posts.id] }),
  })),
}

/** A statement holds at most 65,535 parameters. */
const BATCH = 1000

/** `driver` is the name of one of Drizzle's, such as `node-postgres`. */
export async function queriesOn(driver) {
  const db = (await import(`drizzle-orm/${driver}`)).drizzle(process.env.DATABASE_URL, { schema })
  const by = (column) =>
    db
      .select()
      .from(posts)
      .where(eq(posts[column], sql.placeholder('value')))
      .prepare(`by_${column}`)
  const [byId, bySlug] = [by('id'), by('slug')]
  const newest = { where: eq(posts.published, true), orderBy: desc(posts.id), limit: 20 * scale }
  const latest = db
    .select()
    .from(posts)
    .where(newest.where)
    .orderBy(newest.orderBy)
    .limit(newest.limit)
    .prepare('latest')
  const graph = db.query.posts
    .findMany({ ...newest, with: { author: true, comments: { orderBy: asc(comments.id) } } })
    .prepare('graph')
  return {
    byId: async (value) => (await byId.execute({ value }))[0],
    bySlug: async (value) => (await bySlug.execute({ value }))[0],
    latest: () => latest.execute(),
    graph: () => graph.execute(),
    // A prepared query belongs to one connection, so here only the server's part can be prepared.
    retitle: (id, title) =>
      db.transaction(async (tx) => {
        await tx.update(posts).set({ title, updated_at: new Date() }).where(eq(posts.id, id)).prepare('title').execute()
        return (await tx.insert(edits).values({ post_id: id, title }).returning().prepare('edit').execute())[0]
      }),
    async draft(fields) {
      const row = { ...fields, created: new Date() }
      return (await db.insert(drafts).values(row).returning().prepare('draft').execute())[0]
    },
    async bulk() {
      const rows = times(100_000 * scale, newPost)
      await db.transaction(async (tx) => {
        for (let start = 0; start < rows.length; start += BATCH)
          await tx.insert(drafts).values(rows.slice(start, start + BATCH))
      })
      return { count: rows.length }
    },
  }
}

const templates = nunjucks.configure(import.meta.dirname).addFilter('day', (date) => date.toISOString().slice(0, 10))

export const pageOf = (posts) => templates.render('posts.njk', { title: 'Posts', posts })
