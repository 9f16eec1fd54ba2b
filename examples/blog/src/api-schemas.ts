import { z } from 'zod'

// These give the API its shape, for clients and for OpenAPI. The rules for a post are its changeset's, which forms share.

const status = z.enum(['draft', 'published', 'archived'])
const author = z.object({ id: z.int(), username: z.string() })

export const PostInput = z
  .object({
    title: z.string(),
    body: z.string(),
    status,
    tags: z.array(z.string()),
    publish_at: z.iso.datetime({ offset: true }).nullable(),
  })
  .partial()
  .default({})
export const CommentInput = z.object({ body: z.string() })
export const ImportInput = z.object({
  posts: z.array(z.object({ title: z.string(), body: z.string(), status, source: z.string() }).partial()),
})
export const PageQuery = z.object({
  page: z.coerce.number().int().min(1).optional(),
  size: z.coerce.number().int().min(1).optional(),
})

export const PostReply = z.looseObject({
  id: z.int(),
  title: z.string(),
  body: z.string(),
  status,
  user_id: z.int(),
  inserted_at: z.date(),
})
export const CommentReply = z.looseObject({ id: z.int(), body: z.string() })
const ListedPost = PostReply.extend({ author, tags: z.array(z.object({ id: z.int(), name: z.string() })) })
export const FullPostReply = ListedPost.extend({ comments: z.array(CommentReply.extend({ author })) })
export const PageReply = z.object({
  posts: z.array(ListedPost),
  page: z.int(),
  size: z.int(),
  total: z.int(),
  pages: z.int(),
})
export const ImportReply = z.object({ imported: z.int(), skipped: z.int() })
